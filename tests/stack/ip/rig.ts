/** An `IpHost` on a link in memory, with a TCP that only takes notes. */
import { IpHost } from "../../../stack/ip/host.ts";
import { Drop, Metrics } from "../../../stack/metrics.ts";
import { Timers } from "../../../stack/timers.ts";
import { parseAddress } from "../../../stack/wire/address.ts";
import { Gather } from "../../../stack/wire/gather.ts";
import { concat, MemoryLink, readFrame, u16, u32 } from "../../support/frames.ts";
import { DEFAULT_LIMITS } from "../../../server/options/limits.ts";

const station = (id, address) => ({ mac: `02:00:00:00:00:${id}`, address });

/** The same cast for each IP version. `far` is behind `router`. */
export const FAMILIES = [{
  name: "IPv4",
  us: station("80", "10.0.0.80"),
  near: station("02", "10.0.0.2"),
  router: station("01", "10.0.0.1"),
  far: station("01", "192.0.2.7"),
  onLink: (n) => `10.0.${1 + (n >> 8)}.${n & 255}`,
}, {
  name: "IPv6",
  us: station("80", "fd00::80"),
  near: station("02", "fd00::2"),
  router: station("01", "fe80::1"),
  far: station("01", "2001:db8::7"),
  onLink: (n) => `fd00::1:${n.toString(16)}`,
}];

export const CONFIG = {
  mac: FAMILIES[0].us.mac,
  mtu: 1500,
  addresses: ["10.0.0.80/16", "fd00::80/64"],
  routes: [
    { destination: "0.0.0.0/0", gateway: "10.0.0.1" },
    { destination: "::/0", gateway: "fe80::1" },
  ],
};

export function testBothVersions(name, body) {
  for (const family of FAMILIES) Deno.test(`${name} (${family.name})`, () => body(family));
}

export function plainMemory(bytes = 1 << 20) {
  const buffer = new ArrayBuffer(bytes);
  let used = 0;
  return {
    bytes: new Uint8Array(buffer),
    view: new DataView(buffer),
    words: new Int32Array(buffer),
    allocate: (size) => (used += Math.ceil(size / 64) * 64) - Math.ceil(size / 64) * 64,
  };
}

export function tcpSegment({ from = 40_000, to = 80, sequence = 1, flags = 0x10, data = [] } = {}) {
  return concat(u16(from), u16(to), u32(sequence), u32(0), [0x50, flags], u16(999), u32(0), data);
}

export class Rig {
  metrics = new Metrics();
  timers = new Timers(1000);
  segments = [];
  tooBig = [];

  constructor(config = {}, memory = plainMemory(), link = new MemoryLink(memory)) {
    this.memory = memory;
    this.link = link;
    this.scratch = memory.allocate(1 << 17);
    const tcp = {
      onSegment: (pair, offset, length, ecn) =>
        this.segments.push({ ...pair, ecn, bytes: memory.bytes.slice(offset, offset + length) }),
      onPacketTooBig: (pair, ...rest) => this.tooBig.push([{ ...pair }, ...rest]),
    };
    this.host = new IpHost({
      ...this,
      config: { ...CONFIG, ...config },
      limits: { ...DEFAULT_LIMITS, ...config?.limits },
      tcp,
    });
  }

  /** Delivers a frame, and returns the name of the drop that it was counted as, or null. */
  receive(frame, flags = 0) {
    const before = this.metrics.values.slice();
    this.link.deliver(frame, flags);
    this.host.receive();
    return Object.keys(Drop).find((name) => this.drops(name) > before[Drop[name]]) ?? null;
  }

  drops(name) {
    return this.metrics.values[Drop[name]];
  }

  /** The frames sent since the last call. */
  sent() {
    this.host.flush();
    return this.link.sent.splice(0).map(readFrame);
  }

  pair(address) {
    const { version, word0, word1, word2, word3 } = parseAddress(address);
    const local = version === 4 ? 0 : 1;
    return { local, remote0: word0, remote1: word1, remote2: word2, remote3: word3 };
  }

  route(address) {
    return this.host.route(this.pair(address));
  }

  /** Queues a segment. Its `data` lies in pieces of `pieceBytes`, with gaps between them. */
  send(route, { data = [], segmentBytes = 1400, pieceBytes = 5001, ecn = 0, ...header } = {}) {
    const gather = new Gather();
    gather.add(this.scratch, 3);
    for (let at = 0, offset = this.scratch + 4; at < data.length; at += pieceBytes) {
      const piece = data.slice(at, at + pieceBytes);
      this.memory.bytes.set(piece, offset);
      gather.add(offset, piece.length);
      offset += piece.length + 1;
    }
    this.memory.bytes.set(tcpSegment({ from: 80, to: 40_000, ...header }), route.open(20));
    route.close(data.length > 0 ? gather : null, 3, data.length, segmentBytes, ecn);
  }

  wait(ms) {
    const end = this.timers.nowMs + ms;
    while (this.timers.nowMs < end) {
      this.timers.nowMs = Math.min(end, this.timers.nextDeadlineMs);
      this.timers.fire(this.timers.nowMs);
    }
  }
}
