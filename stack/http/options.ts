/** What HTTP is given: its settings, its limits and the few things that it does not do itself. */
import type { BufferPool, Catalogue, Memory } from "../../storage/types.ts";
import type { Metrics } from "../metrics.ts";
import type { Clock } from "../timers.ts";
import type { Hmac } from "./tokens.ts";

export interface HttpLimits {
  readonly requestLineSizeBytes: number;
  readonly headerSizeBytes: number;
  readonly pipelineSizeBytes: number;
  readonly requestMemoryBytes: number;
  readonly ranges: number;
  readonly headerTimeoutMs: number;
  readonly idleTimeoutMs: number;
  readonly manifestSizeBytes: number;
  readonly manifestMemoryBytes: number;
  readonly gzipCacheMemoryBytes: number;
}

export interface HttpOptions {
  readonly corsOrigin: readonly string[];
  readonly corsCredentials: boolean;
  /** Lines in which `headerFault` finds nothing. */
  readonly header: readonly string[];
  readonly manifestMaxAgeMs: number;
  /** Without it, a file's lifetime grows with its age. */
  readonly mediaMaxAgeMs: number | undefined;
  readonly dotfiles: boolean;
  readonly gzip: boolean;
  readonly limits: HttpLimits;
}

/** One response, finished or broken off. Text is as the client sent it, a character to a byte. */
export interface AccessEntry {
  readonly remoteAddress: string;
  readonly secure: boolean;
  /** When the request arrived, in milliseconds since 1970. */
  readonly timeMs: number;
  /** These three are empty if the request line could not be read. */
  readonly method: string;
  /** Path and query, without the signature of a token. */
  readonly target: string;
  readonly protocol: string;
  readonly status: number;
  /** Bytes of the body that were transmitted. */
  readonly bodyBytes: number;
  readonly durationMs: number;
  readonly referer: string;
  readonly userAgent: string;
}

/** A body that the server made itself. */
export interface Page {
  readonly contentType: string;
  readonly bytes: Uint8Array;
  readonly gzipped: Uint8Array | null;
  /** Changes whenever the bytes do. */
  readonly version: string;
  /** More header lines, each ending in CRLF. */
  readonly headers: string;
  /** The bytes live as long as the server, so a response that holds them costs no memory. */
  readonly permanent: boolean;
}

/** The player: a page for each directory without an index.html, and the parts that it loads. */
export interface Pages {
  readonly index: Page;
  /**
   * Answers `DIRECTORY.penstock/PART`, where the directory is empty or ends in a slash. "pending"
   * has the question put again shortly.
   */
  part(directory: string, part: string): Page | "pending" | null;
}

export interface HttpEnvironment {
  readonly catalogue: Catalogue;
  readonly pool: BufferPool;
  readonly memory: Memory;
  readonly clock: Clock;
  readonly metrics: Metrics;
  /** Milliseconds since 1970. Default: the time of `clock`. */
  readonly wallClock?: () => number;
  readonly options: HttpOptions;
  /** Media types by lower-case extension. Those of video are built in. */
  readonly mediaTypes?: Readonly<Record<string, string>>;
  /** Without it nothing is compressed. */
  readonly gzip?: (bytes: Uint8Array) => Uint8Array;
  /** Without it no token is valid. */
  readonly hmac?: Hmac;
  /** Letters and digits that no served file holds, to part the ranges of a multipart body. */
  readonly boundary?: string;
  readonly pages?: Pages;
  readonly accessLog?: (entry: AccessEntry) => void;
}
