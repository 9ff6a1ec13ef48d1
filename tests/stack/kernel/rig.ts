/** A `KernelNetwork` on loopback, turned from the test's own thread, on a clock that the test moves. */
import { Arena } from "../../../ffi/arena.ts";
import { system } from "../../../ffi/system.ts";
import { KernelNetwork } from "../../../stack/kernel/network.ts";
import { prepareSockets } from "../../../stack/kernel/prepare.ts";
import { Metrics } from "../../../stack/metrics.ts";
import { Timers } from "../../../stack/timers.ts";
import { Gather } from "../../../stack/wire/gather.ts";
import { Random } from "../../support/seeded.ts";
import { DEFAULT_LIMITS } from "../../../server/options/limits.ts";

/** Byte `p` of every stream is byte `p % PERIOD` of this. */
const PERIOD = 1_000_003;
const PATTERN = new Random(7).bytes(PERIOD);
const READ_BYTES = 128 << 10;

/** A transport's user. Like the real one, it sends what it has promised one turn later. */
class User {
  received = [];
  ended = false;
  closed = false;
  acknowledged = 0;
  committed = 0;
  fetchedBytes = 0;
  /** How long the stream is to be, and whether to finish it then. */
  length = 0;
  closing = false;
  /** Promises this much more than each grant, to cause short writes. */
  overshootBytes = 0;
  holdsInput = false;
  awake = false;
  #promises = [];
  #inside = false;

  constructor(rig, transport) {
    this.rig = rig;
    this.transport = transport;
  }

  get receivedBytes() {
    return this.received.reduce((sum, bytes) => sum + bytes.length, 0);
  }

  get text() {
    return this.received.map((bytes) => new TextDecoder().decode(bytes)).join("");
  }

  respond(length, { close = true } = {}) {
    this.length += length;
    this.closing = close;
    this.awake = true;
  }

  onData(bytes, offset, length) {
    this.#called();
    this.received.push(bytes.slice(offset, offset + length));
    if (this.holdsInput) this.transport.setBacklog(this.receivedBytes);
  }

  onEnd() {
    this.#called();
    this.ended = true;
  }

  onAcknowledged(position) {
    this.#called();
    this.acknowledged = position;
  }

  onWritable() {
    this.#called();
    this.awake = true;
  }

  onClose() {
    this.#called();
    this.closed = true;
  }

  /** Returns whether it has more to do without hearing from the transport. */
  turn() {
    if (this.closed) return false;
    this.#inside = true;
    for (const [position, bytes] of this.#promises.splice(0)) this.#send(position, bytes);
    if (this.closing && this.committed === this.length) this.transport.finish();
    if (this.awake) this.#promise();
    this.awake = this.#inside = false;
    return this.#promises.length > 0;
  }

  #promise() {
    const { transport } = this;
    const lost = Math.min(transport.lostBytes(), READ_BYTES);
    if (lost > 0) {
      this.#promises.push([transport.lostPosition, lost]);
      transport.commitResend(lost);
    }
    while (this.committed < this.length && this.#promises.length < 4) {
      const left = this.length - this.committed;
      const grant = transport.grant(left);
      if (grant > transport.room) throw new Error(`A grant of ${grant} is above the room`);
      if (grant === 0) return;
      const bytes = Math.min(Math.min(grant, READ_BYTES) + this.overshootBytes, left);
      this.#promises.push([this.committed, bytes]);
      transport.commit(bytes);
      this.committed += bytes;
    }
  }

  #send(position, bytes) {
    const gather = new Gather();
    for (let at = position; at < position + bytes;) {
      const length = Math.min(position + bytes - at, PERIOD - at % PERIOD);
      gather.add(this.rig.pattern + at % PERIOD, length);
      at += length;
    }
    this.fetchedBytes += bytes;
    this.transport.send(position, gather);
  }

  #called() {
    if (this.#inside) throw new Error("The transport called its user from inside a call");
    if (this.closed) throw new Error("The transport called its user after onClose");
  }
}

export class Rig {
  users = [];
  timers = new Timers(0);
  metrics = new Metrics();
  /** Called with each new user. */
  onAccept = () => {};
  #resources = new DisposableStack();
  #pollFd;
  #busy = false;

  constructor(
    { limits = {}, addresses = [], congestion = undefined, sockets = null, worker = 0 } = {},
  ) {
    const own = (resource) => this.#resources.use(resource);
    this.sockets = sockets ??
      own(prepareSockets({ address: addresses, ports: [0], workers: 1, congestion }));
    this.port = this.sockets.ports[0];
    this.arena = own(new Arena(2 << 20));
    this.pattern = this.arena.allocate(PERIOD);
    this.arena.bytes.set(PATTERN, this.pattern);
    const { arena, timers, metrics } = this;
    const accept = (transport) => {
      const user = new User(this, transport);
      this.users.push(user);
      this.onAccept(user);
      return user;
    };
    const plan = this.sockets.plans[worker];
    this.network = own(
      new KernelNetwork({
        plan,
        arena,
        timers,
        metrics,
        accept,
        limits: { ...DEFAULT_LIMITS, ...limits },
      }),
    );
    this.#pollFd = arena.allocate(8);
    arena.words.set([this.network.fds[0], 1], this.#pollFd >> 2);
  }

  /** Whether the real loop would wake. */
  get readable() {
    return system().ps_wait(this.arena.pointer, this.#pollFd, 1, 0) > 0;
  }

  /** Looks at the network only when the real loop would, so a lost wake-up hangs the test. */
  turn() {
    if (this.readable) this.network.receive();
    this.#busy = this.users.map((user) => user.turn()).includes(true);
    this.timers.fire(this.timers.nowMs);
    this.network.flush();
  }

  /** Turns until `condition` holds, or until it resolves if it is a promise. */
  async until(condition) {
    let done = condition;
    if (condition instanceof Promise) {
      let settled = false;
      condition.then(() => settled = true, () => settled = true);
      done = () => settled;
    }
    for (const deadline = Date.now() + 60_000; !done();) {
      if (Date.now() > deadline) throw new Error(`Timed out waiting for ${condition}`);
      this.turn();
      await new Promise((resolve) =>
        this.#busy || this.readable ? setImmediate(resolve) : setTimeout(resolve, 1)
      );
    }
    return condition;
  }

  /** Turns until nothing has moved for longer than a delayed ACK. */
  async settle() {
    let activeAtMs = performance.now();
    await this.until(() => {
      if (this.#busy || this.readable) activeAtMs = performance.now();
      return performance.now() - activeAtMs > 100;
    });
  }

  advance(ms) {
    for (const end = this.timers.nowMs + ms; this.timers.nowMs < end;) {
      this.timers.nowMs = Math.min(end, this.timers.nowMs + 1000);
      this.turn();
    }
  }

  /** A client that the network has not been given the chance to accept. */
  async dial(hostname = "127.0.0.1") {
    const client = await Deno.connect({ hostname, port: this.port });
    this.#resources.defer(() => client[Symbol.dispose]());
    return client;
  }

  async connect(hostname = undefined) {
    const count = this.users.length;
    const client = await this.dial(hostname);
    await this.until(() => this.users.length > count);
    return { client, user: this.users[count] };
  }

  [Symbol.dispose]() {
    this.#resources.dispose();
  }
}

/** Reads up to `limit` bytes or the end, checks them, and returns the position that it reached. */
export async function readStream(
  client,
  { from = 0, limit = Infinity, pauseEveryBytes = Infinity } = {},
) {
  const buffer = Buffer.alloc(Math.min(256 << 10, pauseEveryBytes));
  let position = from;
  for (let pausedAt = from; position < limit;) {
    const at = position % PERIOD;
    const count = await client.read(buffer.subarray(0, Math.min(PERIOD - at, limit - position)));
    if (count === null) break;
    if (!buffer.subarray(0, count).equals(PATTERN.subarray(at, at + count))) {
      throw new Error(`Wrong bytes after position ${position}`);
    }
    position += count;
    if (position - pausedAt >= pauseEveryBytes) {
      pausedAt = position;
      await new Promise((resolve) => setTimeout(resolve, 1));
    }
  }
  return position;
}
