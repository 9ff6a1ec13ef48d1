/** The production server on a virtual clock, link and disk. */
import assert from "node:assert/strict";
import { prepareTls } from "../../crypto/credentials.ts";
import { TlsServer } from "../../crypto/server.ts";
import { Arena } from "../../ffi/arena.ts";
import { addHotTier } from "../../server/worker/hot_tier.ts";
import { sleepMs, turn } from "../../server/worker/loop.ts";
import { HttpService } from "../../stack/http/service.ts";
import { Counter, Drop, Metrics } from "../../stack/metrics.ts";
import { UserspaceNetwork } from "../../stack/network.ts";
import { Flows } from "../../stack/sendfile/flows.ts";
import { Timers } from "../../stack/timers.ts";
import { prepareHot } from "../../storage/hot/plan.ts";
import { Random } from "../support/seeded.ts";
import { advertisementFrame, MemoryLink, readFrame } from "../support/frames.ts";
import { SimStorage } from "./disk.ts";
import { Events } from "./events.ts";
import { decodeSegment } from "./segments.ts";
import { settingsOf } from "../../server/options/settings.ts";

const DEFAULTS = settingsOf({});
export const HTTP_PORT = 80;
export const TLS_PORT = 443;
const SERVER_MAC = "02:00:00:00:00:01";
export const ROUTER_MAC = "02:00:00:00:00:fe";
export const SERVER = {
  4: { mac: SERVER_MAC, address: "192.0.2.1" },
  6: { mac: SERVER_MAC, address: "2001:db8::1" },
};
export const ROUTER = {
  4: { mac: ROUTER_MAC, address: "192.0.2.254" },
  6: { mac: ROUTER_MAC, address: "2001:db8::fe" },
};
/** A loop that turns this often with no time passing is spinning. */
const MAX_TURNS_AT_ONCE = 5000;
const TRACED_PORT = Number(Deno.env.get("PENSTOCK_TRACE"));

// Ed25519 signatures have a fixed length, so a seed gives the same packets on every run.
const tlsPlan = await prepareTls({ selfSigned: true, selfSignedKeyType: "ED25519" });

/** Every client is behind one router. */
export class World {
  memory = new Arena(16 << 20);
  metrics = new Metrics();
  /** By client port: what takes the server's segments, as `(segment, packet, frame)`. */
  receivers = new Map();
  #nextPort = 1024;
  #parts;
  /** As a loaded worker does, it then wakes on a tick for as long as frames keep coming. */
  #tickMs;
  #nextTickMs = 0;
  #quietAtMs = 0;

  constructor(options = {}) {
    const { seed = 1, startMs = 1000, congestion = "cubic", mtu = 1500 } = options;
    const { memory, metrics } = this;
    const limits = {
      ...DEFAULTS.limits,
      ...options.tcpLimits,
      ...options.flowLimits,
      ...options.tlsLimits,
      ...options.httpLimits,
    };
    this.recordsPerKey = limits.recordsPerKey;
    this.#tickMs = options.tickMs ?? 0;
    this.random = new Random(seed);
    const events = this.events = new Events(startMs);
    const timers = new Timers(startMs);
    let storage = this.storage = new SimStorage(this, options.storage);
    if (options.hotBytes !== undefined) {
      storage.identities = true;
      const parts = { memory, timers, metrics, flows: () => this.flows };
      storage = addHotTier(storage, prepareHot(options.hotBytes), parts);
    }
    const { pool, largePool, catalogue } = storage;
    const clocks = { monotonicMs: () => events.nowMs, wallMs: () => Date.now() };
    const plan = { ...tlsPlan, tickets: { ...tlsPlan.tickets, count: options.tickets ?? 2 } };
    const tls = this.tls = new TlsServer(plan, memory, limits, clocks);
    const http = new HttpService({
      ...{ catalogue, pool, memory, clock: timers, metrics },
      options: { ...DEFAULTS, limits },
    });
    const flows = this.flows = new Flows({
      ...{ memory, pool, largePool, timers, metrics, tls, tlsPort: TLS_PORT, accept: http.accept },
      limits,
      rateCap: options.rateCap ?? DEFAULTS,
    });
    this.link = new MemoryLink(memory, (frame) => this.#route(frame));
    const network = this.network = new UserspaceNetwork({
      ...{ memory, timers, metrics, congestion, link: this.link, accept: flows.accept },
      ports: [HTTP_PORT, TLS_PORT],
      secret: this.random.bytes(32),
      limits,
      host: {
        mac: SERVER_MAC,
        mtu,
        addresses: [`${SERVER[4].address}/24`, `${SERVER[6].address}/64`],
        routes: [
          { destination: "0.0.0.0/0", gateway: ROUTER[4].address },
          { destination: "::/0", gateway: ROUTER[6].address },
        ],
      },
    });
    this.#parts = { timers, network, storage, flows, tls, metrics };
  }

  get nowMs() {
    return this.events.nowMs;
  }

  newPort() {
    return this.#nextPort++;
  }

  counter(name) {
    return this.metrics.values[Counter[name]];
  }

  drops(name) {
    return this.metrics.values[Drop[name]];
  }

  /** Prints the segments of the client whose port is in `PENSTOCK_TRACE`, as each is sent. */
  trace(direction, port, { flags, seq, ack, window, data, sacks = [] }) {
    if (port !== TRACED_PORT) return;
    const numbers = `seq ${seq >>> 0} ack ${ack >>> 0} window ${window} length ${
      data?.length ?? 0
    }`;
    const blocks = sacks.map((block) => block.map((edge) => edge >>> 0).join("-"));
    console.log(this.nowMs.toFixed(2), direction, flags, numbers, ...blocks);
  }

  /** Runs for `durationMs`, or until `done` says so. Returns whether it did. */
  run(durationMs, done = () => false) {
    const { events } = this;
    const parts = this.#parts;
    const endMs = events.nowMs + durationMs;
    while (true) {
      parts.timers.nowMs = events.nowMs;
      events.runDue();
      if (events.nowMs >= this.#nextTickMs) this.#takeTurns();
      if (done()) return true;
      const sleep = Math.max(1e-3, sleepMs(parts));
      const wakeMs = this.#nextTickMs > events.nowMs ? this.#nextTickMs : events.nowMs + sleep;
      const nextMs = Math.min(events.nextAtMs, wakeMs);
      if (events.nowMs === endMs && nextMs > endMs) return false;
      events.nowMs = Math.min(nextMs, endMs);
    }
  }

  /** What the server holds. All of it is zero once every connection has gone. */
  get held() {
    const { storage, network, flows, tls } = this;
    return {
      buffers: storage.pool.capacity - storage.pool.available,
      holds: flows.context.shelves.lent,
      files: storage.openFiles,
      flows: flows.count,
      ledgerBytes: flows.context.ledgers.used,
      ...network.tcp.usage,
      ...network.tcp.counts,
      ...tls.usage,
    };
  }

  /** Waits out every timeout, and checks that nothing is left. */
  assertClean() {
    const leaks = () => Object.entries(this.held).filter(([, count]) => count !== 0);
    // A late copy of a cookie's ACK opens a connection that takes two timeouts in a row to end.
    this.run(2_000_000, () => this.flows.count === 0 && leaks().length === 0);
    assert.deepEqual(leaks(), [], `something leaked: ${JSON.stringify(leaks())}`);
  }

  [Symbol.dispose]() {
    this.receivers.clear();
    this.network[Symbol.dispose]();
    this.tls[Symbol.dispose]();
    this.memory[Symbol.dispose]();
  }

  #takeTurns() {
    const parts = this.#parts;
    const { nowMs } = this.events;
    if (this.link.pending > 0) this.#quietAtMs = nowMs + 32;
    const tickMs = nowMs < this.#quietAtMs ? this.#tickMs : 0;
    parts.timers.tickMs = Math.max(1, tickMs);
    this.#nextTickMs = nowMs + tickMs;
    for (let turns = 0; turn(parts); turns++) assert(turns < MAX_TURNS_AT_ONCE, "the loop spins");
    parts.storage.sync();
  }

  #route(frame) {
    const packet = readFrame(frame);
    if (packet.kind === "solicitation") {
      const reply = advertisementFrame({ mac: ROUTER_MAC, address: packet.target }, packet.from);
      this.events.after(0, () => this.link.deliver(reply));
    } else if (packet.kind === "tcp") {
      const segment = decodeSegment(packet.payload);
      this.trace("<", segment.to, segment);
      this.receivers.get(segment.to)?.(segment, packet, frame);
    }
  }
}

/** The host of the client on `port`. */
export function clientHost(version, port) {
  const address = version === 4 ? `198.51.100.${port % 250 + 1}` : `2001:db8:1::${port % 9000}`;
  return { mac: ROUTER_MAC, address };
}
