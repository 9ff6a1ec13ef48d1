/**
 * Reads the head of a request (RFC 9112) a line at a time, in place.
 *
 * Wherever two readers could disagree on where a request ends, this one refuses it: a bare CR or
 * LF, a folded line, space before a colon, two lengths. Bodies are never read. A request that has
 * one is the connection's last, so nothing inside a body can be taken for a request.
 */
import { isHost } from "./host.ts";
import type { HttpLimits } from "./options.ts";
import {
  CR,
  isBlank,
  isDigit,
  latin1,
  LF,
  listMembers,
  skip,
  SPACE,
  spells,
  TARGET_BYTES,
  TOKEN_BYTES,
  VALUE_BYTES,
} from "./text.ts";

const COLON = 0x3a;
const VERSION_SHAPE = "HTTP/0.0\r\n";
const MAJOR_AT = VERSION_SHAPE.indexOf("0");
const MINOR_AT = VERSION_SHAPE.lastIndexOf("0");
const LONGEST_METHOD = 32;
/** About what V8 takes to join two strings. */
const JOIN_BYTES = 96;
/** Returned in place of the next line's position: more bytes are needed, or `error` is set. */
const STOP = -1;

/** The headers that matter to a static origin. The rest are checked and passed over. */
const FIELDS = [
  { name: "accept-encoding", key: "acceptEncoding" },
  { name: "access-control-request-headers", key: "preflightHeaders" },
  { name: "connection", key: "connection" },
  { name: "content-length", key: "contentLength" },
  { name: "host", key: "host" },
  { name: "if-match", key: "ifMatch" },
  { name: "if-modified-since", key: "ifModifiedSince" },
  { name: "if-none-match", key: "ifNoneMatch" },
  { name: "if-range", key: "ifRange" },
  { name: "if-unmodified-since", key: "ifUnmodifiedSince" },
  { name: "origin", key: "origin" },
  { name: "range", key: "range" },
  { name: "referer", key: "referer" },
  { name: "transfer-encoding", key: "transferEncoding" },
  { name: "user-agent", key: "userAgent" },
] as const;
type FieldKey = typeof FIELDS[number]["key"];

const FIELDS_BY_LENGTH = Array.from(
  { length: Math.max(...FIELDS.map(({ name }) => name.length)) + 1 },
  (_, length) => FIELDS.filter(({ name }) => name.length === length),
);

/** One connection's current request. A header that was not sent is null. */
export class Request {
  /** The head has been read to its end, or to an error. */
  complete = false;
  /** The status that a bad head deserves, or zero. */
  error = 0;
  /** Empty until the request line is read. */
  method = "";
  target = "";
  minorVersion = 1;
  range: string | null = null;
  ifRange: string | null = null;
  ifMatch: string | null = null;
  ifNoneMatch: string | null = null;
  ifModifiedSince: string | null = null;
  ifUnmodifiedSince: string | null = null;
  acceptEncoding: string | null = null;
  origin: string | null = null;
  preflightHeaders: string | null = null;
  contentLength: string | null = null;
  transferEncoding: string | null = null;
  /** These two are kept only for the access log. */
  referer: string | null = null;
  userAgent: string | null = null;
  /** The length of all the text above. */
  keptBytes = 0;

  #hasHost = false;
  #asksClose = false;
  #asksKeepAlive = false;
  /** Bytes consumed so far of the present part: the request line, or the headers. */
  #partBytes = 0;
  /**
   * How far into an unfinished line its first word, and then its target or value, have been
   * scanned. Each byte is scanned once, however the line is cut.
   */
  #wordScanned = 0;
  #restScanned = 0;
  readonly #limits: HttpLimits;
  readonly #logged: boolean;

  constructor(limits: HttpLimits, logged: boolean) {
    this.#limits = limits;
    this.#logged = logged;
  }

  reset(): void {
    this.complete = this.#hasHost = false;
    this.#asksClose = this.#asksKeepAlive = false;
    this.error = this.keptBytes = this.#partBytes = 0;
    this.#wordScanned = this.#restScanned = 0;
    this.method = this.target = "";
    this.minorVersion = 1;
    this.range = this.ifRange = null;
    this.ifMatch = this.ifNoneMatch = null;
    this.ifModifiedSince = this.ifUnmodifiedSince = this.acceptEncoding = null;
    this.origin = this.preflightHeaders = null;
    this.referer = this.userAgent = null;
    this.contentLength = this.transferEncoding = null;
  }

  /** Whether another request may follow this one (RFC 9112 section 9.3). */
  get persistent(): boolean {
    if (this.error !== 0 || this.#asksClose || this.transferEncoding !== null) return false;
    if (this.contentLength !== null && Number(this.contentLength) > 0) return false;
    return this.minorVersion > 0 || this.#asksKeepAlive;
  }

  /**
   * Consumes whole lines until the head is complete, and returns where it stopped. An unfinished
   * line must be offered again, with the bytes that follow it.
   */
  parse(bytes: Uint8Array, start: number, end: number): number {
    let at = start;
    while (at < end && !this.complete) {
      const first = this.method === "";
      const room = (first ? this.#limits.requestLineSizeBytes : this.#limits.headerSizeBytes) -
        this.#partBytes;
      const stop = Math.min(end, at + room);
      const next = first ? this.#requestLine(bytes, at, stop) : this.#headerLine(bytes, at, stop);
      if (next === STOP) {
        if (!this.complete && end - at >= room) this.fail(first ? 414 : 431);
        break;
      }
      this.#partBytes = first && this.method !== "" ? 0 : this.#partBytes + next - at;
      this.#wordScanned = this.#restScanned = 0;
      at = next;
    }
    return at;
  }

  /** Ends the head with an error. */
  fail(status: number): number {
    this.error = status;
    this.complete = true;
    return STOP;
  }

  #requestLine(bytes: Uint8Array, start: number, end: number): number {
    // Section 2.2: some clients send an empty line after a request.
    if (bytes[start] === CR) return this.#lineEnd(bytes, start, end);

    let at = this.#skipWord(bytes, start, end);
    if (at - start > LONGEST_METHOD) return this.fail(501);
    if (at === end) return STOP;
    if (at === start || bytes[at] !== SPACE) return this.fail(400);

    const targetStart = at + 1;
    at = this.#skipRest(TARGET_BYTES, bytes, start, end);
    if (at === end) return STOP;
    if (at === targetStart || bytes[at] !== SPACE) return this.fail(400);

    const version = at + 1;
    for (let i = 0; i < VERSION_SHAPE.length; i++) {
      if (version + i === end) return STOP;
      const byte = bytes[version + i];
      const digit = i === MAJOR_AT || i === MINOR_AT;
      if (digit ? !isDigit(byte) : byte !== VERSION_SHAPE.charCodeAt(i)) return this.fail(400);
    }
    if (bytes[version + MAJOR_AT] !== 0x31) return this.fail(505);
    this.minorVersion = bytes[version + MINOR_AT] - 0x30;
    this.method = methodName(bytes, start, targetStart - 1);
    this.target = latin1(bytes, targetStart, at);
    this.keptBytes = this.target.length;
    return version + VERSION_SHAPE.length;
  }

  #headerLine(bytes: Uint8Array, start: number, end: number): number {
    let at = this.#skipWord(bytes, start, end);
    if (at === end) return STOP;
    if (at === start) {
      const next = this.#lineEnd(bytes, at, end);
      if (next !== STOP) this.#finish();
      return next;
    }
    if (bytes[at] !== COLON) return this.fail(400);

    const colon = at;
    at = this.#skipRest(VALUE_BYTES, bytes, start, end);
    if (at === end) return STOP;
    const next = this.#lineEnd(bytes, at, end);
    if (next === STOP) return STOP;
    let valueStart = colon + 1;
    while (valueStart < at && isBlank(bytes[valueStart])) valueStart++;
    while (at > valueStart && isBlank(bytes[at - 1])) at--;
    const key = fieldKey(bytes, start, colon);
    if (key !== null) this.#field(key, bytes, valueStart, at);
    return next;
  }

  /** Where the method or header name ends, in the line at `start`. */
  #skipWord(bytes: Uint8Array, start: number, end: number): number {
    const at = skip(TOKEN_BYTES, bytes, start + this.#wordScanned, end);
    this.#wordScanned = at - start;
    return at;
  }

  /** Where the run of `set` ends that follows that word and its separator. */
  #skipRest(set: Uint8Array, bytes: Uint8Array, start: number, end: number): number {
    const at = skip(set, bytes, start + Math.max(this.#wordScanned + 1, this.#restScanned), end);
    this.#restScanned = at - start;
    return at;
  }

  #lineEnd(bytes: Uint8Array, at: number, end: number): number {
    if (bytes[at] !== CR) return this.fail(400);
    if (at + 1 >= end) return STOP;
    return bytes[at + 1] === LF ? at + 2 : this.fail(400);
  }

  /** Takes in the value, from `start` to `end`, of a header. */
  #field(key: FieldKey, bytes: Uint8Array, start: number, end: number): void {
    if (key === "host") return this.#host(bytes, start, end);
    if (key === "connection") return this.#connection(bytes, start, end);
    if (!this.#logged && (key === "referer" || key === "userAgent")) return;
    // RFC 9110 section 5.3: a repeated header is one list. Where none is allowed, it won't parse.
    const earlier = this[key];
    const value = latin1(bytes, start, end);
    this[key] = earlier === null ? value : `${earlier}, ${value}`;
    this.keptBytes += value.length + (earlier === null ? 0 : JOIN_BYTES);
  }

  /** Section 3.2. Every host gets the same files, so the value is only checked. */
  #host(bytes: Uint8Array, start: number, end: number): void {
    if (!isHost(bytes, start, end) || this.#hasHost) this.fail(400);
    this.#hasHost = true;
  }

  #connection(bytes: Uint8Array, start: number, end: number): void {
    if (spells(bytes, start, end, "keep-alive")) {
      this.#asksKeepAlive = true;
      return;
    }
    const options = listMembers(latin1(bytes, start, end));
    this.#asksClose ||= options.includes("close");
    this.#asksKeepAlive ||= options.includes("keep-alive");
  }

  /** Sections 3.2, 6.1 and 6.3. */
  #finish(): void {
    this.complete = true;
    if (!this.#hasHost && this.minorVersion > 0) {
      this.fail(400);
    } else if (this.transferEncoding !== null) {
      const codings = listMembers(this.transferEncoding);
      const framed = codings.length > 0 && codings.indexOf("chunked") === codings.length - 1;
      if (!framed || this.contentLength !== null || this.minorVersion === 0) this.fail(400);
      else if (codings.length > 1) this.fail(501);
    } else if (this.contentLength !== null && !/^\d{1,18}$/.test(this.contentLength)) {
      this.fail(400);
    }
  }
}

function fieldKey(bytes: Uint8Array, start: number, end: number): FieldKey | null {
  if (end - start >= FIELDS_BY_LENGTH.length) return null;
  for (const { name, key } of FIELDS_BY_LENGTH[end - start]) {
    if (spells(bytes, start, end, name)) return key;
  }
  return null;
}

function methodName(bytes: Uint8Array, start: number, end: number): string {
  const get = end - start === 3 && bytes[start] === 0x47 && bytes[start + 1] === 0x45 &&
    bytes[start + 2] === 0x54;
  return get ? "GET" : latin1(bytes, start, end);
}
