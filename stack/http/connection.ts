/**
 * One HTTP connection: its input, its deadlines and the order of its requests.
 *
 * One request is answered at a time, and the next is read when that response has drained. Input is
 * parsed where it lies. Only an unfinished line or a pipelined request is copied, so an idle
 * connection holds no buffer. No deadline runs during a response, however slowly it is read.
 */
import { Drop } from "../metrics.ts";
import type { Channel, ChannelHandler } from "../sendfile/channel.ts";
import { Exchange } from "./exchange.ts";
import { Request } from "./request.ts";
import { Response } from "./response.ts";
import type { Site } from "./site.ts";

/** In a drain, how long a client that has connected, or begun a request, gets to finish it. */
const DRAIN_GRACE_MS = 2000;

/** `fresh`: no request yet. `idle`: between requests. `reading`: inside a request's head. */
type State = "fresh" | "idle" | "reading" | "answering" | "ended";

export class Connection implements ChannelHandler {
  #state: State = "fresh";
  /** Input that waits, from `#start` to `#end`. */
  #waiting: Uint8Array | null = null;
  #start = 0;
  #end = 0;
  #backlog = 0;
  /** What the input that waits, and the request, have drawn from the site's budget. */
  #inputBytes = 0;
  /** Nothing is taken after what waits: the client has finished, or sent too much. */
  #inputEnded = false;
  readonly #site: Site;
  readonly #channel: Channel;
  readonly #request: Request;
  readonly #response: Response;
  readonly #exchange: Exchange;

  constructor(site: Site, channel: Channel) {
    this.#site = site;
    this.#channel = channel;
    this.#request = new Request(site.limits, site.accessLog !== null);
    this.#response = new Response(site, channel, this.#request);
    this.#exchange = new Exchange(site, channel, this.#request, this.#response);
    channel.setTimeout(site.limits.headerTimeoutMs);
  }

  onData(bytes: Uint8Array, offset: number, length: number): void {
    if (this.#inputEnded || this.#state === "ended") return;
    const end = offset + length;
    if (this.#waiting === null && this.#state !== "answering") {
      const stopped = this.#request.parse(bytes, offset, end);
      if (stopped < end) this.#keep(bytes, stopped, end);
      this.#afterParsing();
    } else {
      this.#keep(bytes, offset, end);
      if (this.#state === "answering") this.#reportBacklog();
      else this.#parseWaiting();
    }
    this.#account();
    if (this.#site.input.allows(this.#inputBytes)) return;
    this.#site.metrics.add(Drop.request_memory_full);
    this.#channel.abort();
  }

  onEnd(): void {
    this.#inputEnded = true;
    if (this.#state !== "answering") this.#close();
  }

  onDrain(): void {
    if (this.#state !== "answering") return;
    this.#response.finish();
    this.#exchange.finish();
    this.#request.reset();
    if (this.#response.last) return this.#close();
    this.#state = "idle";
    this.#channel.setTimeout(this.#site.limits.idleTimeoutMs);
    if (this.#waiting !== null) this.#parseWaiting();
    else if (this.#inputEnded) this.#close();
    this.#account();
  }

  onTimeout(): void {
    if (this.#state === "answering") {
      this.#exchange.route();
    } else if (this.#state === "reading") {
      this.#request.fail(408);
      this.#answer();
    } else {
      // Never a reset: the last response was transmitted, but a paused player has yet to read it.
      this.#close();
    }
  }

  onShutdown(): void {
    this.#response.last = true;
    if (this.#state === "idle") this.#close();
    else if (this.#state === "fresh" || this.#state === "reading") {
      this.#channel.setTimeout(DRAIN_GRACE_MS);
    }
  }

  onClose(): void {
    this.#state = "ended";
    this.#waiting = null;
    this.#response.finish();
    this.#exchange.close();
    this.#request.reset();
    this.#account();
  }

  #parseWaiting(): void {
    this.#start = this.#request.parse(this.#waiting!, this.#start, this.#end);
    if (this.#start === this.#end) this.#dropWaiting();
    this.#afterParsing();
  }

  #afterParsing(): void {
    if (this.#request.complete) return this.#answer();
    if (this.#inputEnded) return this.#close();
    // Empty lines are not the start of a request.
    if (this.#waiting !== null || this.#request.method !== "") {
      // The deadline is set once, so that a trickle of bytes cannot put it off.
      if (this.#state === "idle") this.#channel.setTimeout(this.#site.limits.headerTimeoutMs);
      this.#state = "reading";
    }
    this.#reportBacklog();
  }

  #answer(): void {
    this.#state = "answering";
    this.#channel.setTimeout(Infinity);
    this.#response.begin();
    if (this.#response.last) {
      this.#inputEnded = true;
      this.#dropWaiting();
    }
    this.#reportBacklog();
    this.#exchange.start();
  }

  #keep(bytes: Uint8Array, start: number, end: number): void {
    const { headerSizeBytes, pipelineSizeBytes, requestLineSizeBytes } = this.#site.limits;
    const held = this.#end - this.#start;
    // One line must always fit, or it could neither be read nor refused.
    const room = Math.max(pipelineSizeBytes, headerSizeBytes, requestLineSizeBytes) - held;
    const length = Math.min(end - start, room);
    if (length < end - start) this.#inputEnded = true;

    let waiting = this.#waiting;
    if (waiting === null || this.#end + length > waiting.length) {
      const larger = new Uint8Array(2 * held + length);
      if (waiting !== null) larger.set(waiting.subarray(this.#start, this.#end));
      waiting = this.#waiting = larger;
      this.#start = 0;
      this.#end = held;
    }
    waiting.set(bytes.subarray(start, start + length), this.#end);
    this.#end += length;
  }

  #account(): void {
    const bytes = (this.#waiting?.length ?? 0) + this.#request.keptBytes;
    this.#site.input.used += bytes - this.#inputBytes;
    this.#inputBytes = bytes;
  }

  #dropWaiting(): void {
    this.#waiting = null;
    this.#start = this.#end = 0;
  }

  /** An unfinished line does not count: closing the window on it would keep it unfinished. */
  #reportBacklog(): void {
    const backlog = this.#state === "answering" ? this.#end - this.#start : 0;
    if (backlog === this.#backlog) return;
    this.#backlog = backlog;
    this.#channel.setBacklog(backlog);
  }

  #close(): void {
    if (this.#state === "ended") return;
    this.#state = "ended";
    this.#dropWaiting();
    this.#account();
    this.#reportBacklog();
    this.#channel.setTimeout(Infinity);
    this.#response.end();
  }
}
