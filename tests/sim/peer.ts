/** A client's TCP. It is simple, shares no code with the stack, and checks what the server sends. */
import assert from "node:assert/strict";
import { concat, packetTooBigFrame, tcpFrame } from "../support/frames.ts";
import { Monitor } from "./monitor.ts";
import { Lane } from "./path.ts";
import { encodeSegment } from "./segments.ts";
import { clientHost, ROUTER, SERVER } from "./world.ts";

const DEFAULTS = {
  ...{ version: 4, mss: 1460, scale: 7, sack: true, timestamps: true, ecn: false },
  ...{ bufferBytes: 4 << 20, delayedAckMs: 40, segmentBytes: 536, sequence: 1000 },
  // The path's MTU, whether a router tells of it, and the chance that a packet of ours is damaged.
  ...{ mtu: Infinity, icmp: true, damage: 0 },
  /** Says whether to drop a segment from the server, given its place in the stream. */
  drop: (_position, _segment) => false,
};
const MAX_SILENT_RETRIES = 25;
/** It finds out about a reset that was lost. It is too rare to rescue a server that has stalled. */
const KEEP_ALIVE_MS = 1_300_000;

/** Calls its application's `onOpen`, `onData`, `onEnd` and `onReset`. */
export class Peer {
  /** "connecting", "open" or "gone". */
  state = "connecting";
  monitor = new Monitor();
  /** While true, the application reads nothing and the window closes. */
  paused = false;
  /** Bytes received in order. */
  received = 0;
  #world;
  #app;
  #serverSequence = 0;
  #echo = 0;
  #congested = false;
  #unread = [];
  #unreadBytes = 0;
  /** Out-of-order segments by position, and their ranges, the newest first. */
  #held = new Map();
  #ranges = [];
  #finAt = -1;
  #ended = false;
  #furthestEdge = 0;
  #owedAcks = 0;
  #output = new Uint8Array(0);
  #closing = false;
  #sent = 0;
  #acked = 0;
  #serverEdge = 0;
  #retries = 0;
  #timerSerial = 0;

  constructor(world, serverPort, app, options = {}) {
    this.#world = world;
    this.#app = app;
    this.options = { ...DEFAULTS, ...options };
    this.up = options.upLane ?? new Lane(world, options.up);
    this.down = options.downLane ?? new Lane(world, options.down);
    this.port = world.newPort();
    this.serverPort = serverPort;
    this.host = clientHost(this.options.version, this.port);
    world.receivers.set(this.port, (...sent) => this.#onSent(...sent));
    this.#retransmit();
  }

  write(bytes) {
    this.#output = concat(this.#output, bytes);
    this.#pump();
  }

  close() {
    this.#closing = true;
    this.#pump();
  }

  reset() {
    this.#send({ flags: "R", seq: this.#sequenceAt(this.#sent) });
    this.state = "gone";
  }

  resume() {
    this.paused = false;
    this.#deliver();
    if (this.state === "open") this.#acknowledge();
  }

  /** Takes back the window, and what was SACKed if `renege`, as RFC 9293 and 2018 allow. */
  shrink(bufferBytes, renege = false) {
    this.options.bufferBytes = bufferBytes;
    if (renege) [this.#held, this.#ranges] = [new Map(), []];
    if (this.state === "open") this.#acknowledge();
  }

  get #window() {
    const scale = this.options.scale ?? 0;
    return Math.min(Math.max(0, this.options.bufferBytes - this.#unreadBytes) >> scale, 0xffff);
  }

  #sequenceAt(position) {
    return this.options.sequence + 1 + position;
  }

  #positionOf(sequence) {
    return this.received + (sequence - (this.#serverSequence + 1 + this.received) % 2 ** 32 | 0);
  }

  /** The server has sent a segment, which may yet be lost. */
  #onSent(segment, packet, frame) {
    const { options } = this;
    const { data } = segment;
    // After a reset, a delayed copy of a cookie's ACK can open a new connection with new keys.
    if (segment.flags === "RA") this.monitor = new Monitor();
    if (data.length > 0 && this.state === "open") {
      const position = this.#positionOf(segment.seq);
      assert(data.length + segment.optionBytes <= options.mss, "a segment exceeds the MSS");
      assert(position + data.length <= this.#furthestEdge, "a segment exceeds the window");
      if (options.monitored !== false) this.monitor.observe(position, data);
    }
    if (options.drop(this.#positionOf(segment.seq), segment)) return;
    if (packet.packetBytes > options.mtu) {
      const { version, mtu, icmp } = options;
      const error = packetTooBigFrame(ROUTER[version], SERVER[version], frame, mtu);
      if (icmp) this.up.carry(error.length, () => this.#world.link.deliver(error));
      return;
    }
    this.down.carry(frame.length, (full) => this.#onSegment(segment, full && packet.ecn !== 0));
  }

  #onSegment(segment, marked) {
    const { flags } = segment;
    if (this.state === "gone") {
      if (!flags.includes("R")) this.#send({ flags: "R", seq: segment.ack });
      return;
    }
    if (flags.includes("R")) return this.#onReset(segment);
    if (flags.includes("S")) return this.#onSynAck(segment);
    if (this.state !== "open") return;
    const position = this.#positionOf(segment.seq);
    if (segment.ts && position <= this.received && this.#owedAcks === 0) {
      if ((segment.ts[0] - this.#echo | 0) > 0) this.#echo = segment.ts[0];
    }
    this.#congested = marked || (this.#congested && !flags.includes("C"));
    this.#onAck(segment);
    if (flags.includes("F")) this.#finAt = position + segment.data.length;
    if (segment.data.length > 0 || flags.includes("F")) this.#onData(position, segment.data);
    else if (position < this.received) this.#acknowledge();
  }

  #onReset(segment) {
    // Both sides have closed, and what is unread stays readable.
    if (this.#closing && this.#finAt >= 0 && this.received > this.#finAt) return;
    if (this.state === "open" && this.#positionOf(segment.seq) !== this.received) {
      return this.#acknowledge();
    }
    this.state = "gone";
    this.#app.onReset();
  }

  #onSynAck(segment) {
    if (this.state === "open") return this.#acknowledge();
    assert.equal(segment.ack, this.#sequenceAt(0) % 2 ** 32);
    this.state = "open";
    this.#serverSequence = segment.seq;
    this.#serverEdge = segment.window;
    this.#echo = segment.ts?.[0] ?? 0;
    this.#retries = 0;
    this.#acknowledge();
    this.#app.onOpen();
    this.#keepAlive(-1);
  }

  #keepAlive(receivedBefore) {
    const received = this.received;
    if (this.state !== "open" || this.#ended) return;
    if (received === receivedBefore) this.#sendAck({ seq: this.#sequenceAt(this.#acked - 1) });
    this.#world.events.after(KEEP_ALIVE_MS / 2, () => this.#keepAlive(received));
  }

  #onAck(segment) {
    const acked = segment.ack - this.#sequenceAt(0) % 2 ** 32 | 0;
    assert(acked <= this.#output.length + 1, "the server acknowledged what was never sent");
    this.#serverEdge = Math.max(this.#serverEdge, acked + segment.window);
    this.#retries = Math.min(this.#retries, 3);
    if (acked > this.#acked) {
      this.#acked = acked;
      this.#sent = Math.max(this.#sent, acked);
      this.#retries = 0;
      this.#startTimer();
    }
    this.#pump();
  }

  #onData(position, data) {
    const edge = this.received + (this.#window << (this.options.scale ?? 0));
    const inOrder = position === this.received && this.#ranges.length === 0;
    const whole = position + data.length <= edge;
    data = data.subarray(0, Math.max(0, edge - position));
    const end = position + data.length;
    const known = end <= this.received || this.#ranges.some(([a, b]) => a <= position && end <= b);
    if (data.length > 0 && !known) this.#hold(position, data);
    if (this.received === this.#finAt) this.received++;
    this.#deliver();
    if (this.state !== "open") return;
    if (inOrder && whole && !known && !this.#congested && ++this.#owedAcks < 2) {
      const received = this.received;
      const late = () => this.#owedAcks > 0 && received === this.received && this.#acknowledge();
      this.#world.events.after(this.options.delayedAckMs, late);
    } else {
      this.#acknowledge(known && data.length > 0 ? [position, end] : null);
    }
  }

  #hold(position, data) {
    if (data.length > (this.#held.get(position)?.length ?? 0)) this.#held.set(position, data);
    let [from, to] = [position, position + data.length];
    this.#ranges = this.#ranges.filter(([a, b]) => {
      if (b < from || a > to) return true;
      [from, to] = [Math.min(from, a), Math.max(to, b)];
    });
    if (from > this.received) return this.#ranges.unshift([from, to]);
    for (const start of [...this.#held.keys()].filter((at) => at < to).sort((a, b) => a - b)) {
      const fresh = this.#held.get(start).subarray(this.received - start);
      this.#held.delete(start);
      this.#unread.push(fresh);
      this.#unreadBytes += fresh.length;
      this.received += fresh.length;
    }
  }

  #deliver() {
    while (!this.paused && this.state === "open" && this.#unread.length > 0) {
      const bytes = this.#unread.shift();
      this.#unreadBytes -= bytes.length;
      this.#app.onData(bytes);
    }
    const finished = this.#finAt >= 0 && this.received > this.#finAt && this.#unread.length === 0;
    if (!finished || this.#ended || this.state !== "open") return;
    this.#ended = true;
    this.#app.onEnd();
  }

  #acknowledge(duplicate = null) {
    if (this.state !== "open") return;
    const blocks = [...duplicate ? [duplicate] : [], ...this.#ranges].slice(0, 3);
    const sacks = blocks.map((block) => block.map((at) => this.#serverSequence + 1 + at));
    this.#sendAck({ seq: this.#sequenceAt(this.#sent), sacks: this.options.sack ? sacks : [] });
  }

  #sendAck(fields, flags = "") {
    this.#owedAcks = 0;
    const edge = this.received + (this.#window << (this.options.scale ?? 0));
    this.#furthestEdge = Math.max(this.#furthestEdge, edge);
    this.#send({
      flags: `A${flags}${this.#congested ? "E" : ""}`,
      ack: this.#serverSequence + 1 + this.received,
      window: this.#window,
      ...fields,
    });
  }

  #pump() {
    if (this.state !== "open") return;
    const idle = this.#sent === this.#acked;
    const limit = Math.min(this.#output.length, this.#serverEdge);
    while (this.#sent < limit) this.#sent = this.#sendFrom(this.#sent, limit);
    if (this.#closing && this.#sent === this.#output.length) this.#sendFrom(this.#sent++, Infinity);
    if (idle) this.#startTimer();
  }

  #sendFrom(position, limit) {
    const end = Math.min(limit, position + this.options.segmentBytes);
    const data = this.#output.subarray(position, end);
    this.#sendAck({ seq: this.#sequenceAt(position), data }, data.length === 0 ? "F" : "P");
    return position + data.length;
  }

  #startTimer() {
    const serial = ++this.#timerSerial;
    if (this.state === "open" && this.#acked >= this.#output.length + this.#closing) return;
    const waitMs = (200 + 4 * this.down.faults.delayMs) * 2 ** Math.min(this.#retries, 3);
    this.#world.events.after(waitMs, () => serial === this.#timerSerial && this.#retransmit());
  }

  #retransmit() {
    if (this.state === "gone") return;
    const { mss, scale, sack, ecn, sequence } = this.options;
    if (this.#retries++ === MAX_SILENT_RETRIES) {
      this.state = "gone";
      return this.#app.onReset();
    }
    if (this.state === "connecting") {
      this.#send({ flags: ecn ? "SEC" : "S", seq: sequence, mss, scale, sackOk: sack });
    } else if (this.#sent > this.#acked) {
      this.#sendFrom(this.#acked, this.#sent);
    } else {
      this.#sendAck({ seq: this.#sequenceAt(this.#acked - 1) });
    }
    this.#startTimer();
  }

  #send(fields) {
    const { link, random, nowMs } = this.#world;
    const { timestamps, version, damage } = this.options;
    const ts = timestamps ? [Math.floor(nowMs), this.#echo] : undefined;
    const segment = encodeSegment({ from: this.port, to: this.serverPort, ts, ...fields });
    this.#world.trace(">", this.port, fields);
    const frame = tcpFrame(this.host, SERVER[version], segment);
    if (random.chance(damage)) frame[frame.length - random.between(1, segment.length)] ^= 0x10;
    const bareAck = fields.flags === "A" && !fields.sacks?.length;
    this.up.carry(frame.length, () => link.deliver(frame), bareAck);
  }
}
