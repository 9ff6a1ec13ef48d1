/** HTTP on a scripted channel, catalogue and clock. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gzip, hmac } from "../../../server/builtins.ts";
import { HttpService } from "../../../stack/http/service.ts";
import { Metrics } from "../../../stack/metrics.ts";
import { Scheduler } from "../../../stack/sendfile/scheduler.ts";
import { formatRequest, parseResponses, pattern } from "./messages.ts";
import { DEFAULT_LIMITS } from "../../../server/options/limits.ts";
import { settingsOf } from "../../../server/options/settings.ts";

const DEFAULTS = settingsOf({});

/** The wall clock when a rig starts, and the date of its files. */
export const START_MS = Date.UTC(2030, 0, 2, 3, 4, 5);
export const MODIFIED = "Tue, 01 Jan 2030 03:04:05 GMT";
const BUFFER_BYTES = 32 << 10;

class Client {
  secure = false;
  sentBytes = 0;
  firstByteAtMs = -1;
  backlog = 0;
  deadlineMs = Infinity;
  ended = false;
  closed = false;
  /** While set, nothing is transmitted. */
  paused = false;
  queued = [];
  received = [];

  constructor(rig) {
    this.rig = rig;
    this.handler = rig.service.accept(this);
  }

  remoteAddress = () => "192.0.2.1";
  admitRead = (task, disk) => this.rig.scheduler.admit(task, disk);
  setBacklog = (bytes) => this.backlog = bytes;
  setTimeout = (delayMs) => this.deadlineMs = this.rig.clock.nowMs + delayMs;

  write(data) {
    assert.ok(!this.ended && !this.closed, "a write after the end");
    this.queued.push(typeof data === "string" ? Buffer.from(data, "latin1") : data);
  }

  sendfile(file, offset, length) {
    assert.ok(file.references > 0 && offset >= 0 && length > 0 && offset + length <= file.size);
    this.write(file.bytes.subarray(offset, offset + length));
  }

  end() {
    assert.ok(!this.ended, "a second end");
    this.ended = true;
  }

  /** Delivers text or bytes from the middle of a buffer that is then overwritten. */
  deliver(data) {
    const bytes = Buffer.concat([
      Buffer.from("\r\n"),
      Buffer.from(data, "latin1"),
      Buffer.from("\n"),
    ]);
    if (!this.ended && !this.closed) this.handler.onData(bytes, 2, bytes.length - 3);
    bytes.fill(0);
    return this;
  }

  send(data) {
    this.deliver(data).rig.settle();
    return this;
  }

  /** Transmits what is queued, and says whether there was any. */
  transmit() {
    if (this.paused || this.closed || this.queued.length === 0) return false;
    for (const bytes of this.queued.splice(0)) {
      this.received.push(bytes);
      this.sentBytes += bytes.length;
    }
    this.firstByteAtMs = this.rig.clock.nowMs;
    this.handler.onDrain();
    this.firstByteAtMs = -1;
    return true;
  }

  abort = () => this.reset();

  reset() {
    this.closed = true;
    this.rig.clients.delete(this);
    this.handler.onClose();
  }

  /** The responses since the last call. */
  responses(methods = []) {
    return parseResponses(Buffer.concat(this.received.splice(0)), methods);
  }

  statuses() {
    return this.responses().map(({ status }) => status);
  }

  request(target, headers = {}, method = "GET") {
    const responses = this.send(formatRequest(target, headers, method)).responses([method]);
    assert.equal(responses.length, 1);
    return responses[0];
  }
}

export class Rig {
  clock = { nowMs: 0 };
  metrics = new Metrics();
  memory = { bytes: new Uint8Array(2 * BUFFER_BYTES) };
  disk = { index: 0, full: false };
  files = new Map();
  /** Names whose lookup fails, and how. */
  failures = new Map();
  lookups = [];
  /** Lookups and reads that have yet to complete. */
  pending = [];
  clients = new Set();
  references = 0;
  #versions = 0;
  #free = [0, BUFFER_BYTES];

  /** `options` and `limits` are HTTP's; the rest goes into its environment. */
  constructor({ files = { "a.mp4": pattern(100) }, options = {}, limits = {}, ...more } = {}) {
    const free = this.#free;
    this.pool = {
      bufferBytes: BUFFER_BYTES,
      get available() {
        return free.length;
      },
      take: () => free.pop() ?? assert.fail("the pool is empty"),
      give: (buffer) => free.push(buffer),
    };
    this.scheduler = new Scheduler(this.pool);
    for (const [name, content] of Object.entries(files)) this.put(name, content);
    this.service = new HttpService({
      catalogue: { open: (name, listener) => this.#open(name, listener) },
      pool: this.pool,
      memory: this.memory,
      clock: this.clock,
      metrics: this.metrics,
      wallClock: () => this.nowMs,
      options: { ...DEFAULTS, ...options, limits: { ...DEFAULT_LIMITS, ...limits } },
      gzip,
      hmac,
      ...more,
    });
    this.service.setSigningKeys(options?.signingKeys ?? []);
  }

  get nowMs() {
    return START_MS + this.clock.nowMs;
  }

  /** Adds a file, or replaces one as a rename would. */
  put(name, content, modifiedMs = Date.parse(MODIFIED)) {
    const bytes = Buffer.from(content);
    const count = (change) => {
      this.references += change;
      assert.ok((file.references += change) >= 0, "a release too many");
    };
    const file = {
      bytes,
      size: bytes.length,
      modifiedMs,
      version: `v${++this.#versions}`,
      disk: this.disk,
      references: 0,
      broken: false,
      retain: () => count(1),
      release: () => count(-1),
      rewritten: () => file.bytes !== bytes,
      read: (offset, length, buffer, listener) => {
        assert.ok(!this.disk.full && offset % 4096 === 0 && length <= BUFFER_BYTES);
        this.pending.push(() => {
          assert.ok(file.references > 0, "a read of a released file");
          const part = file.bytes.subarray(offset, offset + length);
          this.memory.bytes.set(part, buffer);
          listener.onRead(!file.broken && part.length === length);
        });
      },
    };
    this.files.set(name, file);
    return file;
  }

  /** Changes a file in place, under whoever has it open. */
  rewrite(name, content) {
    this.files.get(name).bytes = Buffer.from(content);
    this.put(name, content, this.nowMs);
  }

  #open(name, listener) {
    const complete = () => {
      const file = this.files.get(name);
      if (this.failures.has(name)) return listener.onOpenFailed(this.failures.get(name));
      if (file !== undefined) return file.retain(), listener.onOpen(file);
      const directory = [...this.files.keys()].some((other) => other.startsWith(`${name}/`));
      listener.onOpenFailed(directory ? "directory" : "missing");
    };
    this.lookups.push(name);
    // A catalogue may answer at once or later, so this one takes turns.
    if (this.lookups.length % 2 === 0) complete();
    else this.pending.push(complete);
  }

  connect() {
    const client = new Client(this);
    this.clients.add(client);
    return client;
  }

  /** One request on a connection of its own. */
  request(target, headers = {}, method = "GET") {
    const client = this.connect();
    const response = client.request(target, headers, method);
    client.reset();
    return response;
  }

  /** Runs until nothing more can happen without time passing. */
  settle() {
    for (let busy = true; busy;) {
      this.scheduler.run();
      busy = this.pending.length > 0;
      this.pending.shift()?.();
      for (const client of this.clients) busy = client.transmit() || busy;
    }
  }

  advance(ms) {
    const endMs = this.clock.nowMs + ms;
    for (;;) {
      const [next] = [...this.clients].sort((a, b) => a.deadlineMs - b.deadlineMs);
      if (!(next?.deadlineMs <= endMs)) break;
      this.clock.nowMs = next.deadlineMs;
      next.deadlineMs = Infinity;
      next.handler.onTimeout();
      this.settle();
    }
    this.clock.nowMs = endMs;
  }

  assertNothingHeld() {
    const { references, pool, service } = this;
    assert.deepEqual([references, pool.available, service.heldBytes], [0, 2, 0]);
  }
}
