/** Takes a request from its complete head to a response: method, token, name, lookup, body. */
import type { OpenFailure, OpenFile, OpenListener } from "../../storage/types.ts";
import { Drop } from "../metrics.ts";
import type { Channel } from "../sendfile/channel.ts";
import { prefersGzip } from "./gzip.ts";
import { mediaType } from "./media.ts";
import type { Page } from "./options.ts";
import type { Request } from "./request.ts";
import { Content, type Response } from "./response.ts";
import type { Site } from "./site.ts";
import { encodeName, hasDotSegment, isHidden, nameOf, pathOf, queryOf } from "./target.ts";
import { covers, needsToken, tokenOf, verifyToken } from "./tokens.ts";
import { WholeRead, type WholeReadListener } from "./whole_read.ts";

const METHODS = "GET, HEAD, OPTIONS";
const ALLOW = `Allow: ${METHODS}\r\n`;
const REFUSED_METHODS = new Set(["POST", "PUT", "DELETE", "PATCH", "CONNECT", "TRACE"]);
const HEADER_NAMES = /^[\w!#$%&'*+.^`|~, \t-]+$/;
const VARY_CODING = "Vary: Accept-Encoding\r\n";
const NO_ANSWER = "the file's mount does not answer";
const INDEX = "index.html";
/** Dotted, so that it hides no file that is served by default. */
const PAGE_PART = /^((?:[^/]+\/)*)\.penstock\/([^/]+)$/;

/** Below this, gzip's own framing outweighs what it saves. */
const SMALLEST_GZIP_BYTES = 64;
/** How long a writer gets to finish rewriting a playlist in place, and how often we look. */
const REWRITE_PATIENCE_MS = 1000;
const REWRITE_POLL_MS = 2;
const PAGE_PATIENCE_MS = 30_000;
const PAGE_POLL_MS = 20;

/** What the lookup under way is for. A directory is looked up only to offer the player for it. */
type Lookup = "file" | "index" | "directory";

/** One serves all the requests of a connection in turn. */
export class Exchange implements OpenListener, WholeReadListener {
  /** The decoded name that was asked for. A directory's is empty or ends in a slash. */
  #name = "";
  #lookup: Lookup = "file";
  #wholeRead: WholeRead | null = null;
  /** This response's share of `Site.bodies`. */
  #heldBytes = 0;
  #closed = false;
  readonly #site: Site;
  readonly #channel: Channel;
  readonly #request: Request;
  readonly #response: Response;

  constructor(site: Site, channel: Channel, request: Request, response: Response) {
    this.#site = site;
    this.#channel = channel;
    this.#request = request;
    this.#response = response;
  }

  /** From here until the response is written, the channel's timeout is ours: it means `route`. */
  start(): void {
    const { error, method, target } = this.#request;
    if (error !== 0) return this.#refuse(error);
    if (method !== "GET" && method !== "HEAD") return this.#otherMethod(method);
    const path = pathOf(target);
    if (path === null) return this.#refuse(400);

    const signed = this.#site.signingKeys.length > 0 && needsToken(path);
    if (!signed) this.#response.grant = null;
    const name = signed ? this.#authorise(path) : nameOf(path);
    if (name === null) return signed ? undefined : this.#refuse(400);
    this.#name = name;
    this.route();
  }

  /** Looks the name up: at first, and again after each wait. */
  route(): void {
    const name = this.#name;
    if (isHidden(name) && this.#answersDotted(name)) return;
    if (name === "" || name.endsWith("/")) this.#open("index", name + INDEX);
    else this.#open("file", name);
  }

  /** The response is over. */
  finish(): void {
    this.#name = "";
    this.#hold(0);
  }

  close(): void {
    this.#closed = true;
    this.#wholeRead?.cancel();
    this.#wholeRead = null;
    this.finish();
  }

  onOpen(file: OpenFile): void {
    if (!this.#closed) {
      if (this.#lookup === "directory") this.#response.sendStatus(404);
      else this.#serve(file);
    }
    file.release();
  }

  onOpenFailed(failure: OpenFailure): void {
    if (this.#closed) return;
    const pages = this.#site.pages;
    if (failure === "busy") return this.#unavailable("too many files are open");
    if (failure === "timeout") return this.#response.sendStatus(504, "", NO_ANSWER);
    if (failure === "failed") return this.#response.sendStatus(500, "", "cannot open the file");
    if (failure === "forbidden") return this.#response.sendStatus(403);

    if (this.#lookup === "file" && failure === "directory") {
      const location = (this.#response.grant?.prefix ?? "") + encodeName(this.#name + "/") +
        queryOf(this.#request.target);
      this.#response.sendStatus(301, `Location: ${location}\r\n`);
    } else if (pages !== null && this.#lookup === "index") {
      if (this.#name === "") this.#sendPage(pages.index);
      else this.#open("directory", this.#name.slice(0, -1));
    } else if (pages !== null && failure === "directory") {
      this.#sendPage(pages.index);
    } else {
      this.#response.sendStatus(404);
    }
  }

  onReadWhole(file: OpenFile, bytes: Uint8Array | null): void {
    this.#wholeRead = null;
    if (bytes === null) return this.#wholeReadFailed(file);
    const { clock, compressor, mediaTypes } = this.#site;
    const gzipped = this.#compresses(file)
      ? compressor!.compress(this.#name, bytes, clock.nowMs)
      : null;
    const content = new Content(gzipped ?? bytes, file, gzipped !== null);
    this.#hold(content.size);
    this.#response.send(content, mediaTypes.of(this.#name), this.#varyHeader());
  }

  #otherMethod(method: string): void {
    if (method !== "OPTIONS") {
      return this.#response.sendStatus(REFUSED_METHODS.has(method) ? 405 : 501, ALLOW);
    }
    const { origin, preflightHeaders, target } = this.#request;
    if (target !== "*" && pathOf(target) === null) return this.#refuse(400);
    // A preflight needs no token and no file: the page should get to see the real 403 or 404.
    let headers = ALLOW;
    if (origin !== null) {
      headers += `Access-Control-Allow-Methods: ${METHODS}\r\nAccess-Control-Max-Age: 86400\r\n`;
      if (preflightHeaders !== null && HEADER_NAMES.test(preflightHeaders)) {
        headers += `Access-Control-Allow-Headers: ${preflightHeaders}\r\n`;
      }
    }
    this.#response.sendEmpty(204, headers);
  }

  /** Returns the name after the path's token if the token allows it. Otherwise answers 403. */
  #authorise(path: string): string | null {
    const { hmac, signingKeys } = this.#site;
    const token = tokenOf(path);
    if (token === "" || hmac === null) return this.#forbid("this server needs a signed URL");
    const name = hasDotSegment(path) ? null : nameOf(path.slice(token.length));
    if (name === null) return this.#forbid("the token is not valid for this path");

    // A player sends one token with every segment. Comparing it with the connection's last one
    // can tell the client only what it sent itself.
    let grant = this.#response.grant;
    if (grant?.prefix !== token || grant.keys !== signingKeys || !covers(grant.scope, name)) {
      grant = this.#response.grant = verifyToken(hmac, signingKeys, token, name);
    }
    if (grant === null) return this.#forbid("the token is not valid for this path");
    if (this.#site.nowSeconds() >= grant.expiresSeconds) return this.#forbid("the token expired");
    return name;
  }

  #open(lookup: Lookup, name: string): void {
    this.#lookup = lookup;
    this.#site.catalogue.open(name, this);
  }

  /** Returns false if the name is to be looked up like any other. */
  #answersDotted(name: string): boolean {
    const { dotfiles, pages } = this.#site;
    const match = PAGE_PART.exec(name);
    const page = match === null || (!dotfiles && isHidden(match[1]))
      ? null
      : pages?.part(match[1], match[2]) ?? null;
    if (page === null && dotfiles) return false;
    if (page === null) this.#response.sendStatus(404);
    else if (page !== "pending") this.#sendPage(page);
    else if (this.#response.elapsedMs < PAGE_PATIENCE_MS) this.#channel.setTimeout(PAGE_POLL_MS);
    else this.#unavailable("the list of videos is not ready");
    return true;
  }

  #serve(file: OpenFile): void {
    const site = this.#site;
    const type = site.mediaTypes.of(this.#lookup === "index" ? INDEX : this.#name);
    if (type.kind === "media" || type.kind === "other") return this.#response.send(file, type, "");

    if (file.size === 0 && type.kind === "manifest" && this.#awaitsWriter(file)) {
      return this.#channel.setTimeout(REWRITE_POLL_MS);
    }
    const small = file.size <= site.limits.manifestSizeBytes;
    const gzipped = small && this.#compresses(file);
    if (this.#response.sendIfDecided(file, gzipped, type, this.#varyHeader())) return;

    // A HEAD needs the bytes only to learn their compressed length.
    if (small && (gzipped || this.#request.method === "GET") && this.#hold(file.size)) {
      this.#wholeRead = new WholeRead(site, this.#channel, file, this);
      this.#wholeRead.pump();
    } else {
      this.#response.send(file, type, this.#varyHeader());
    }
  }

  /** A writer empties a playlist before it fills it again. */
  #awaitsWriter(file: OpenFile): boolean {
    return file.rewritten !== undefined && this.#response.elapsedMs < REWRITE_PATIENCE_MS &&
      Math.abs(this.#site.wallClock() - file.modifiedMs) < REWRITE_PATIENCE_MS;
  }

  #wholeReadFailed(file: OpenFile): void {
    this.#hold(0);
    if (file.disk.timedOut) return this.#response.sendStatus(504, "", NO_ANSWER);
    // A rewrite within one tick of the file's clock leaves no trace but a short read.
    if (!file.rewritten?.() && !this.#awaitsWriter(file)) {
      this.#site.metrics.add(Drop.read_error);
      this.#response.sendStatus(500, "", "cannot read the file");
    } else if (this.#response.elapsedMs < REWRITE_PATIENCE_MS) {
      this.#channel.setTimeout(REWRITE_POLL_MS);
    } else {
      this.#site.metrics.add(Drop.file_changed);
      this.#unavailable("the file keeps changing");
    }
  }

  #sendPage(page: Page): void {
    const gzipped = this.#site.compressor !== null && this.#takesGzip() ? page.gzipped : null;
    const source = { version: page.version, modifiedMs: NaN, permanent: page.permanent };
    const content = new Content(gzipped ?? page.bytes, source, gzipped !== null);
    if (!page.permanent && !this.#hold(content.size)) {
      return this.#unavailable("too many responses are under way");
    }
    const type = mediaType("other", page.contentType);
    this.#response.send(content, type, page.headers + this.#varyHeader());
  }

  #compresses(file: OpenFile): boolean {
    return this.#site.compressor !== null && file.size >= SMALLEST_GZIP_BYTES && this.#takesGzip();
  }

  /** Offsets in a range count the bytes of the file, so a range is never compressed. */
  #takesGzip(): boolean {
    return this.#request.range === null && prefersGzip(this.#request.acceptEncoding);
  }

  #varyHeader(): string {
    return this.#site.compressor === null ? "" : VARY_CODING;
  }

  /** Sets this response's share of the memory for bodies, if that much is free. */
  #hold(bytes: number): boolean {
    if (!this.#site.bodies.take(bytes - this.#heldBytes)) return false;
    this.#heldBytes = bytes;
    return true;
  }

  #refuse(status: number): void {
    if (status !== 408) this.#site.metrics.add(Drop.http_malformed);
    this.#response.last = true;
    this.#response.sendStatus(status);
  }

  #forbid(reason: string): null {
    this.#response.sendStatus(403, "", reason);
    return null;
  }

  #unavailable(reason: string): void {
    this.#response.sendStatus(503, "Retry-After: 1\r\n", reason);
  }
}
