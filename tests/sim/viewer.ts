import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { TlsClient } from "../support/tls_client.ts";
import { contentOf } from "./disk.ts";
import { Peer } from "./peer.ts";
import { HTTP_PORT, TLS_PORT } from "./world.ts";

/**
 * A client that makes `requests`, each `{name, range?, method?, close?}`, and checks every byte of
 * the answers. `outcome` becomes "done" once all have come and the server has closed in good order.
 */
export class Viewer {
  /** "running", "done", "reset", "cut" (closed early) or "left". */
  outcome = "running";
  bodyBytes = 0;
  responses = 0;
  /** When the last body was complete. */
  finishedAtMs = NaN;
  /** How long each response took from the latest request. */
  responseTimesMs = [];
  #requestedAtMs = NaN;
  #world;
  #requested = 0;
  #head = "";
  /** The body being read: its file, and the offsets of its next byte and its end. */
  #body = null;

  /** Beside the peer's options: `tls` (the client's options), `pipelined` and `thinkMs`. */
  constructor(world, requests, options = {}) {
    this.#world = world;
    this.requests = requests;
    this.options = options;
    this.tls = options.tls ? new TlsClient(options.tls) : null;
    this.peer = new Peer(world, this.tls ? TLS_PORT : HTTP_PORT, this, options);
  }

  get running() {
    return this.outcome === "running";
  }

  get insideResponse() {
    return this.#body !== null || this.#head !== "";
  }

  leave() {
    if (!this.running) return;
    this.peer.reset();
    this.#finish("left");
  }

  updateKey() {
    const live = this.running && this.responses < this.requests.length && this.tls?.established;
    if (!live || this.tls.closed || this.options.tls.version === "1.2") return;
    this.tls.updateKey();
    this.#flush();
  }

  onOpen() {
    do this.#request(); while (this.options.pipelined && this.#requested < this.requests.length);
  }

  onData(bytes) {
    if (!this.running) return;
    if (this.tls) {
      bytes = this.tls.receive(bytes);
      if (this.responses < this.requests.length) this.#flush();
    }
    while (bytes.length > 0) {
      bytes = bytes.subarray(this.#body ? this.#readBody(bytes) : this.#readHead(bytes));
      if (this.#body && this.#body.offset === this.#body.end) this.#onResponse();
    }
  }

  onEnd() {
    if (!this.running) return;
    if (this.tls?.established) assert(this.tls.closed, "FIN came with no close_notify");
    this.peer.close();
    this.#finish(this.responses === this.requests.length ? "done" : "cut");
  }

  onReset() {
    if (this.running) this.#finish("reset");
  }

  #finish(outcome) {
    this.outcome = outcome;
    this.tls?.[Symbol.dispose]();
  }

  #request() {
    const { name, range, method = "GET", close, padding = 0 } = this.requests[this.#requested++];
    this.#requestedAtMs = this.#world.nowMs;
    const text =
      `${method} /${name} HTTP/1.1\r\nHost: sim\r\nCookie: a=${"x".repeat(padding)}\r\n` +
      (range ? `Range: bytes=${range[0]}-${range[1] - 1}\r\n` : "") +
      (close ? "Connection: close\r\n\r\n" : "\r\n");
    if (!this.tls) return this.peer.write(Buffer.from(text));
    this.tls.write(text);
    this.#flush();
  }

  #flush() {
    const output = this.tls.takeOutput();
    if (output.length > 0) this.peer.write(output);
  }

  #readHead(bytes) {
    const before = this.#head.length;
    this.#head += Buffer.from(bytes.subarray(0, 2048)).toString("latin1");
    const end = this.#head.indexOf("\r\n\r\n") + 4;
    if (end < 4) return this.#head.length - before;
    const head = this.#head.slice(0, end);
    this.#head = "";
    assert(this.responses < this.#requested, "a response came that nobody asked for");
    const { name, range, method } = this.requests[this.responses];
    const file = this.#world.storage.files.get(name);
    const [offset, last] = range ?? [0, file.size];
    assert.match(head, range ? /^HTTP\/1.1 206 / : /^HTTP\/1.1 200 /);
    assert.match(head, new RegExp(`content-length: ${last - offset}\r`, "i"));
    this.#body = { file, offset, end: method === "HEAD" ? offset : last };
    return end - before;
  }

  #readBody(bytes) {
    const { file, offset, end } = this.#body;
    // An overwrite takes effect between two reads, so block by block either content is right.
    const step = file.salts.length > 1 ? 1 : Infinity;
    const length = Math.min(bytes.length, end - offset, step);
    const got = bytes.subarray(0, length);
    const right = (salt) => Buffer.compare(got, contentOf(salt, offset, length)) === 0;
    assert(file.salts.some(right), `wrong bytes at offset ${offset}`);
    this.#body.offset += length;
    this.bodyBytes += length;
    return length;
  }

  #onResponse() {
    this.#body = null;
    this.finishedAtMs = this.#world.nowMs;
    this.responseTimesMs.push(this.finishedAtMs - this.#requestedAtMs);
    if (++this.responses < this.requests.length) {
      if (this.options.pipelined) return;
      this.#world.events.after(this.options.thinkMs ?? 0, () => this.running && this.#request());
    } else if (!this.requests.at(-1).close) {
      if (this.tls && !this.tls.closed) {
        this.tls.close();
        this.#flush();
      }
      this.peer.close();
    }
  }
}
