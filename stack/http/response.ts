/** Writes one connection's responses, and accounts for each when it is over. */
import type { OpenFile } from "../../storage/types.ts";
import { Histogram } from "../metrics.ts";
import type { Channel } from "../sendfile/channel.ts";
import { hasPreconditions, preconditionStatus, rangeApplies } from "./conditions.ts";
import type { MediaType } from "./media.ts";
import { type ByteRange, contentRange, selectRanges } from "./ranges.ts";
import type { Request } from "./request.ts";
import type { Site } from "./site.ts";
import { type Grant, withoutSignatures } from "./tokens.ts";

const REASONS: Readonly<Record<number, string>> = {
  200: "OK",
  204: "No Content",
  206: "Partial Content",
  301: "Moved Permanently",
  304: "Not Modified",
  400: "Bad Request",
  403: "Forbidden",
  404: "Not Found",
  405: "Method Not Allowed",
  408: "Request Timeout",
  412: "Precondition Failed",
  414: "URI Too Long",
  416: "Range Not Satisfiable",
  431: "Request Header Fields Too Large",
  500: "Internal Server Error",
  501: "Not Implemented",
  503: "Service Unavailable",
  504: "Gateway Timeout",
  505: "HTTP Version Not Supported",
};

/** By status, everything that comes before the date. */
const OPENINGS = new Map(
  Object.entries(REASONS).map(([status, reason]) => [
    Number(status),
    `HTTP/1.1 ${status} ${reason}\r\nServer: Penstock\r\nDate: `,
  ]),
);

const PIECE_BYTES = 16 * 1024;
/** A segment that is missing now may exist in a moment, so no error may be cached. */
const ERROR_HEADERS = "Content-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n";

/** What a body is an edition of. */
interface Source {
  readonly version: string;
  readonly modifiedMs: number;
  readonly permanent?: boolean;
}

/** Each coding is a representation of its own, and needs its own strong tag. */
function codedVersion(source: Source, gzipped: boolean): string {
  return gzipped ? `${source.version}-gzip` : source.version;
}

/** RFC 9110 section 8.8.2.1: never later than Date. */
function modifiedSeconds(source: Source, nowSeconds: number): number {
  return Math.min(Math.max(Math.floor(source.modifiedMs / 1000), 0), nowSeconds);
}

/** A body that is whole in memory. */
export class Content {
  readonly bytes: Uint8Array;
  readonly size: number;
  readonly version: string;
  /** NaN if it has no date. */
  readonly modifiedMs: number;
  readonly gzipped: boolean;
  /** The bytes stay in memory whether or not a response holds them. */
  readonly permanent: boolean;

  constructor(bytes: Uint8Array, source: Source, gzipped = false) {
    this.bytes = bytes;
    this.size = bytes.length;
    this.version = codedVersion(source, gzipped);
    this.modifiedMs = source.modifiedMs;
    this.gzipped = gzipped;
    this.permanent = source.permanent ?? false;
  }

  /** A channel keeps each piece until its last byte is acknowledged, so none may hold much more. */
  writeTo(channel: Channel, offset: number, length: number): void {
    const end = offset + length;
    if (this.permanent || (length === this.size && length <= PIECE_BYTES)) {
      return channel.write(this.bytes.subarray(offset, end));
    }
    for (let at = offset; at < end; at += PIECE_BYTES) {
      channel.write(new Uint8Array(this.bytes.subarray(at, Math.min(end, at + PIECE_BYTES))));
    }
  }
}

type Body = OpenFile | Content;

export class Response {
  /** No request will be read after this one. */
  last = false;
  /** The token that the request came with. It bounds how long caches may keep the response. */
  grant: Grant | null = null;

  /** Zero until the head is written. */
  #status = 0;
  #ended = false;
  #startedAtMs = 0.5;
  /** The channel's `sentBytes` at which the body starts. */
  #bodyStart = 0;
  readonly #site: Site;
  readonly #channel: Channel;
  readonly #request: Request;

  constructor(site: Site, channel: Channel, request: Request) {
    this.#site = site;
    this.#channel = channel;
    this.#request = request;
  }

  /** The request is complete: its time runs from now. */
  begin(): void {
    this.#startedAtMs = this.#site.clock.nowMs;
    this.last ||= !this.#request.persistent;
  }

  get elapsedMs(): number {
    return this.#site.clock.nowMs - this.#startedAtMs;
  }

  /** Answers with no body at all: for 204 and 304. */
  sendEmpty(status: number, headers: string): void {
    this.#head(status, headers, this.#site.nowSeconds());
    this.#written();
  }

  /** Answers with a line of text, which never repeats anything from the request. */
  sendStatus(status: number, headers = "", detail = ""): void {
    const text = `${status} ${REASONS[status]}${detail === "" ? "" : `: ${detail}`}\n`;
    const length = `Content-Length: ${text.length}\r\n`;
    this.#head(status, ERROR_HEADERS + headers + length, this.#site.nowSeconds());
    if (this.#request.method !== "HEAD") this.#channel.write(text);
    this.#written();
  }

  /** Answers a GET or HEAD as its conditions and ranges ask. `headers` go on a 304 too. */
  send(body: Body, type: MediaType, headers: string): void {
    const site = this.#site;
    const request = this.#request;
    const now = site.nowSeconds();
    const modified = modifiedSeconds(body, now);
    const tag = `"${body.version}"`;
    headers += this.#cacheHeaders(body, type, tag, now);
    if (this.#sendVerdict(preconditionStatus(request, tag, modified, now), headers)) return;

    // A file may change again within this second, and a cache that asked by date would keep the
    // stump. A date in the future is safe: it is sent as now, which its own will be later than.
    if (modified < now || (body.modifiedMs >= (now + 1) * 1000 && type.kind !== "manifest")) {
      headers += `Last-Modified: ${site.modifiedDates.format(modified)}\r\n`;
    }
    const gzipped = body instanceof Content && body.gzipped;
    headers += gzipped ? "Content-Encoding: gzip\r\n" : "Accept-Ranges: bytes\r\n";

    const ranges = request.range !== null && request.method === "GET" &&
        rangeApplies(request, tag, modified, now)
      ? selectRanges(request.range, body.size, site.limits.ranges)
      : null;
    if (ranges === null) {
      this.#head(200, `${type.headers}Content-Length: ${body.size}\r\n${headers}`, now);
      if (request.method === "GET" && body.size > 0) this.#body(body, 0, body.size);
    } else if (ranges.length === 0) {
      return this.sendStatus(416, `Content-Range: bytes */${body.size}\r\n`);
    } else if (ranges.length === 1) {
      const range = ranges[0];
      headers += contentRange(range, body.size);
      this.#head(206, `${type.headers}Content-Length: ${range.length}\r\n${headers}`, now);
      this.#body(body, range.offset, range.length);
    } else {
      this.#multipart(body, type, ranges, headers);
    }
    this.#written();
  }

  /** Answers 304 or 412 if the conditions call for it, with no need of the body. Says if it did. */
  sendIfDecided(file: OpenFile, gzipped: boolean, type: MediaType, headers: string): boolean {
    if (!hasPreconditions(this.#request)) return false;
    const now = this.#site.nowSeconds();
    const tag = `"${codedVersion(file, gzipped)}"`;
    const status = preconditionStatus(this.#request, tag, modifiedSeconds(file, now), now);
    return status !== 200 &&
      this.#sendVerdict(status, headers + this.#cacheHeaders(file, type, tag, now));
  }

  /** The response has been transmitted, or never will be. Does nothing if there was none. */
  finish(): void {
    if (this.#status === 0) return;
    const firstByteAtMs = this.#channel.firstByteAtMs;
    if (firstByteAtMs >= 0) {
      this.#site.metrics.observe(Histogram.firstByte, firstByteAtMs - this.#startedAtMs);
    }
    if (this.#site.accessLog !== null) this.#log();
    this.#status = 0;
  }

  /** Closes the connection after what has been written. */
  end(): void {
    if (!this.#ended) this.#channel.end();
    this.#ended = true;
  }

  #cacheHeaders(body: Body, type: MediaType, tag: string, nowSeconds: number): string {
    return `${
      this.#site.lifetimes.header(type.kind, body, this.grant, nowSeconds)
    }ETag: ${tag}\r\n`;
  }

  /** Returns false if the status of the preconditions leaves the request to be answered. */
  #sendVerdict(status: number, headers: string): boolean {
    if (status === 412) this.sendStatus(412);
    else if (status === 304) this.sendEmpty(304, headers);
    return status !== 200;
  }

  /** RFC 9110 section 14.6. */
  #multipart(body: Body, type: MediaType, ranges: ByteRange[], headers: string): void {
    const boundary = this.#site.boundary;
    const openings = ranges.map((range) =>
      `\r\n--${boundary}\r\n${type.headers}${contentRange(range, body.size)}\r\n`
    );
    const closing = `\r\n--${boundary}--\r\n`;
    const length = ranges.reduce((sum, range, i) => sum + openings[i].length + range.length, 0);
    this.#head(
      206,
      `Content-Type: multipart/byteranges; boundary=${boundary}\r\n` +
        `Content-Length: ${length + closing.length}\r\n${headers}`,
      this.#site.nowSeconds(),
    );
    for (const [i, range] of ranges.entries()) {
      this.#channel.write(openings[i]);
      this.#body(body, range.offset, range.length);
    }
    this.#channel.write(closing);
  }

  #head(status: number, headers: string, nowSeconds: number): void {
    const site = this.#site;
    const request = this.#request;
    let ending = "\r\n";
    if (this.last) ending = "Connection: close\r\n\r\n";
    else if (request.minorVersion === 0) ending = "Connection: keep-alive\r\n\r\n";
    // Joining makes one flat string. A sum would keep all its pieces alive while the head waits.
    const head = [
      OPENINGS.get(status),
      site.currentDates.format(nowSeconds),
      "\r\n",
      headers,
      site.commonHeaders(request.origin),
      ending,
    ].join("");
    this.#status = status;
    this.#bodyStart = this.#channel.sentBytes + head.length;
    site.metrics.countStatus(status);
    this.#channel.write(head);
  }

  #body(body: Body, offset: number, length: number): void {
    if (body instanceof Content) body.writeTo(this.#channel, offset, length);
    else this.#channel.sendfile(body, offset, length);
  }

  #written(): void {
    if (this.last) this.end();
  }

  #log(): void {
    const request = this.#request;
    const durationMs = this.elapsedMs;
    this.#site.accessLog?.({
      remoteAddress: this.#channel.remoteAddress(),
      secure: this.#channel.secure,
      timeMs: this.#site.wallClock() - durationMs,
      method: request.method,
      target: withoutSignatures(request.target),
      protocol: request.method === "" ? "" : `HTTP/1.${request.minorVersion}`,
      status: this.#status,
      bodyBytes: Math.max(0, this.#channel.sentBytes - this.#bodyStart),
      durationMs,
      referer: withoutSignatures(request.referer ?? ""),
      userAgent: request.userAgent ?? "",
    });
  }
}
