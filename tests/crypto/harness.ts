/** A `TlsServer` and OpenSSL's client, joined in memory. */
import { Buffer } from "node:buffer";
import { prepareTls } from "../../crypto/credentials.ts";
import { TlsServer } from "../../crypto/server.ts";
import { Arena } from "../../ffi/arena.ts";
import { TlsClient } from "../support/tls_client.ts";
import { DEFAULT_LIMITS } from "../../server/options/limits.ts";

export const selfSignedPlan = await prepareTls({ selfSigned: true });

export const concat = (pieces) => new Uint8Array(Buffer.concat(pieces));

export function splitRecords(bytes) {
  const records = [];
  for (let at = 0; at < bytes.length; at += records.at(-1).length) {
    records.push(bytes.slice(at, at + 5 + (bytes[at + 3] << 8 | bytes[at + 4])));
  }
  return records;
}

/** A server with its own arena and clocks. It disposes of its connections. */
export class Bench {
  arena = new Arena(1 << 20);
  payload = this.arena.allocate(20_000) + 64;
  framing = this.arena.allocate(64);
  monotonicMs = 0;
  wallMs = Date.now();
  connections = new Set();

  constructor(plan = selfSignedPlan, limits = {}) {
    const clocks = { monotonicMs: () => this.monotonicMs, wallMs: () => this.wallMs };
    this.server = new TlsServer(
      structuredClone(plan),
      this.arena,
      { ...DEFAULT_LIMITS, ...limits },
      clocks,
    );
  }

  /** A connection on which nothing has been sent. */
  open(options) {
    return new Connection(this, options);
  }

  /** A connection whose handshake has run. */
  connect(options) {
    const connection = this.open(options);
    connection.pump();
    return connection;
  }

  runHandshakes() {
    while (this.server.handshakeWaiting) this.server.runHandshake();
  }

  /** One record as it goes on the wire. */
  seal(key, type, payload, record = key.nextRecord++) {
    const { bytes } = this.arena;
    bytes.set(payload, this.payload);
    key.seal(type, record, this.payload, payload.length, this.framing);
    const trailer = this.framing + key.headerBytes;
    return concat([
      bytes.subarray(this.framing, trailer),
      bytes.subarray(this.payload, this.payload + payload.length),
      bytes.subarray(trailer, trailer + key.trailerBytes),
    ]);
  }

  [Symbol.dispose]() {
    for (const connection of this.connections) connection[Symbol.dispose]();
    this.server[Symbol.dispose]();
    this.arena[Symbol.dispose]();
  }
}

/** Plays the sender's part, and notes what the session tells it. Null options make no client. */
export class Connection {
  toClient = [];
  plaintext = [];
  events = [];
  keyUpdates = [];

  constructor(bench, options = {}) {
    this.bench = bench;
    this.client = options === null ? null : new TlsClient(options);
    this.session = bench.server.accept(this);
    bench.connections.add(this);
  }

  onHandshakeBytes(bytes) {
    this.toClient.push(bytes);
  }

  onEstablished(resumed) {
    this.events.push(resumed ? "resumed" : "established");
  }

  onPlaintext(bytes, offset, length) {
    this.plaintext.push(bytes.slice(offset, offset + length));
  }

  onCloseNotify() {
    this.events.push("close_notify");
  }

  onTlsFailure(failure, alert) {
    this.events.push(`${failure} ${alert}`);
    if (alert >= 0) this.sendRecord(21, Uint8Array.of(2, alert));
  }

  /** All that the server has been given, as text. */
  get text() {
    return Buffer.concat(this.plaintext).toString();
  }

  /** Gives the server bytes, by default the client's, in pieces of at most `step`. */
  deliver(bytes = this.client.takeOutput(), step = Infinity) {
    for (let at = 0; at < bytes.length; at += step) {
      this.session.receive(bytes, at, Math.min(step, bytes.length - at));
    }
  }

  /** Gives the client what the server has sent, and returns the plaintext. */
  read() {
    return this.client.receive(concat(this.toClient.splice(0)));
  }

  /** Runs both sides until neither has more to say. Returns the client's plaintext. */
  pump(step = Infinity) {
    const received = [];
    for (;;) {
      const bytes = this.client.takeOutput();
      this.deliver(bytes, step);
      this.bench.runHandshakes();
      if (bytes.length === 0 && this.toClient.length === 0) return concat(received);
      received.push(this.read());
    }
  }

  sendRecord(type, payload) {
    this.toClient.push(this.bench.seal(this.session.sealKey, type, payload));
  }

  /** Sends data from the server, with KeyUpdates where they are due. */
  send(data) {
    const bytes = Buffer.from(data);
    const size = this.session.sealKey.maxPayloadBytes;
    for (let at = 0; at < bytes.length; at += size) {
      if (this.session.keyUpdateDue) this.updateKey();
      this.sendRecord(23, bytes.subarray(at, at + size));
    }
  }

  updateKey() {
    const old = this.session.sealKey;
    old.retain();
    const message = this.session.updateKey();
    this.keyUpdates.push(message[4] === 1 ? "requesting" : "plain");
    this.toClient.push(this.bench.seal(old, 22, message));
    old.release();
  }

  [Symbol.dispose]() {
    this.session[Symbol.dispose]();
    this.client?.[Symbol.dispose]();
    this.bench.connections.delete(this);
  }
}
