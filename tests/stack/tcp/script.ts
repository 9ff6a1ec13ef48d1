/** Scripts one client's segments by hand. Numbers count from the first byte of each stream. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { encodeSegment } from "../../sim/segments.ts";
import { clientHost, HTTP_PORT, SERVER, World } from "../../sim/world.ts";
import { tcpFrame } from "../../support/frames.ts";

export const MSS = 1000;
export const RTT_MS = 40;
export const request = (name = "a", more = "") => `GET /${name} HTTP/1.1\r\nHost: x\r\n${more}\r\n`;

export class Script {
  /** The next byte of our stream. */
  next = 0;
  /** Our window, and the timestamp that we echo. */
  window = 0xffff;
  echo = 0;
  serverSequence = 0;
  #sent = [];

  constructor(world, { version = 4, port = world.newPort(), sequence = 5000, timestamps } = {}) {
    Object.assign(this, { world, version, port, sequence, timestamps });
    this.host = clientHost(version, port);
    world.receivers.set(port, (segment, packet, frame) => {
      this.#sent.push({ ...segment, ecn: packet.ecn, frame, atMs: world.nowMs });
    });
  }

  /** Sends a segment, and returns what the server sends in the next millisecond. */
  send({ flags = "A", seq = this.next, ack = 0, text = "", sacks = [], ecn = 0, ...rest } = {}) {
    const theirs = (position) => this.serverSequence + 1 + position;
    const segment = encodeSegment({
      ...{ from: this.port, to: HTTP_PORT, flags, window: this.window, data: Buffer.from(text) },
      seq: this.sequence + 1 + seq,
      ack: theirs(ack),
      sacks: sacks.map((block) => block.map(theirs)),
      ts: this.timestamps ? [Math.floor(this.world.nowMs), this.echo] : undefined,
      ...rest,
    });
    if (seq === this.next) this.next += text.length + (flags.includes("F") ? 1 : 0);
    this.world.link.deliver(tcpFrame(this.host, SERVER[this.version], segment, ecn));
    return this.wait(1);
  }

  /** Returns what the server sends in that time, with `start`, `end` and `ack` as positions. */
  wait(durationMs) {
    this.world.run(durationMs);
    return this.#sent.splice(0).map((segment) => {
      if (segment.flags.includes("S")) this.serverSequence = segment.seq;
      const start = segment.seq - (this.serverSequence + 1) % 2 ** 32 | 0;
      const ours = (sequence) => sequence - (this.sequence + 1) % 2 ** 32 | 0;
      const sacks = segment.sacks.map((block) => block.map(ours));
      return { ...segment, start, end: start + segment.data.length, ack: ours(segment.ack), sacks };
    });
  }

  syn(fields = {}) {
    const mss = MSS + (this.timestamps ? 12 : 0);
    return this.send({ flags: "S", seq: -1, mss, sackOk: true, ...fields });
  }

  /** ESTABLISHED, with a measured RTT. */
  connect(fields) {
    const [synAck] = this.syn(fields);
    assert.match(synAck.flags, /^SA/);
    this.echo = synAck.ts?.[0] ?? 0;
    this.wait(RTT_MS - 1);
    assert.deepEqual(this.send(), []);
    return this;
  }

  /** Asks for the large file, and returns the first flight once a round trip has passed. */
  download() {
    return [...this.send({ text: request() }), ...this.wait(RTT_MS - 1)];
  }

  /** Acknowledges a flight a segment at a time, and returns the next one a round trip later. */
  acknowledge(flight) {
    const startMs = this.world.nowMs;
    const next = flight.flatMap(({ end, ts }) => {
      this.echo = ts?.[0] ?? 0;
      return this.send({ ack: end });
    });
    return [...next, ...this.wait(Math.max(0, startMs + RTT_MS - this.world.nowMs))];
  }
}

/** A test of one connection to a server that has the files `a` (100 MB) and `small` (100 bytes). */
export function scripted(name, body, { client, ...server } = {}) {
  Deno.test(name, () => {
    using world = new World(server);
    world.storage.add("a", 100e6);
    world.storage.add("small", 100);
    body(new Script(world, client), world);
    world.assertClean();
  });
}

/** Checks the segments' count, and of each only the fields that are named. */
export function expect(segments, ...wanted) {
  const picked = segments.map((segment, index) =>
    Object.fromEntries(
      Object.keys(wanted[index] ?? { flags: 0, start: 0 }).map((key) => [key, segment[key]]),
    )
  );
  assert.deepEqual(picked, wanted);
}

export const bytesIn = (segments) => segments.reduce((sum, { data }) => sum + data.length, 0);
