/** What the connections of one worker share: settings, tables, and the text that they all send. */
import type { BufferPool, Catalogue, Memory } from "../../storage/types.ts";
import { Budget } from "../budget.ts";
import type { Metrics } from "../metrics.ts";
import type { Clock } from "../timers.ts";
import { DateFormatter } from "./dates.ts";
import { Compressor } from "./gzip.ts";
import { type MediaKind, MediaTypes } from "./media.ts";
import type { AccessEntry, HttpEnvironment, HttpLimits, Pages } from "./options.ts";
import type { Grant, Hmac } from "./tokens.ts";

/** Players set their clock by Date, and learn a file's size from Content-Range. */
const EXPOSED =
  "Access-Control-Expose-Headers: Accept-Ranges, Content-Length, Content-Range, Date, ETag\r\n";
const VARY_ORIGIN = "Vary: Origin\r\n";
const INPUT_SHARE_BYTES = 4096;
const NO_CACHE = "Cache-Control: no-cache\r\n";

function cacheLine(maxAgeSeconds: number, more = ""): string {
  return maxAgeSeconds > 0
    ? `Cache-Control: public, max-age=${maxAgeSeconds}${more}\r\n`
    : NO_CACHE;
}

function corsLines(origin: string): string {
  return `Access-Control-Allow-Origin: ${origin}\r\n${EXPOSED}`;
}

export class Site {
  readonly catalogue: Catalogue;
  readonly pool: BufferPool;
  readonly memory: Memory;
  readonly clock: Clock;
  readonly wallClock: () => number;
  readonly metrics: Metrics;
  readonly limits: HttpLimits;
  readonly mediaTypes: MediaTypes;
  readonly compressor: Compressor | null;
  readonly hmac: Hmac | null;
  readonly boundary: string;
  readonly pages: Pages | null;
  readonly accessLog: ((entry: AccessEntry) => void) | null;
  readonly currentDates: DateFormatter = new DateFormatter();
  readonly modifiedDates: DateFormatter = new DateFormatter();
  /** Replaced, never changed: a grant is good for as long as it names this very array. */
  signingKeys: readonly string[] = [];
  /** Bytes of bodies in memory, for responses under way. */
  readonly bodies: Budget;
  /** Counts the bytes of requests that are held: unfinished, pipelined or being answered. */
  readonly input: Budget;

  readonly #corsByOrigin = new Map<string | null, string>();
  readonly #corsOtherwise: string;
  readonly #manifestSeconds: number;
  readonly #mediaSeconds: number;
  readonly #mediaCacheLine: string;

  constructor(environment: HttpEnvironment) {
    const { options } = environment;
    this.catalogue = environment.catalogue;
    this.pool = environment.pool;
    this.memory = environment.memory;
    this.clock = environment.clock;
    this.wallClock = environment.wallClock ?? (() => this.clock.nowMs);
    this.metrics = environment.metrics;
    this.limits = options.limits;
    this.input = new Budget({ total: this.limits.requestMemoryBytes, share: INPUT_SHARE_BYTES });
    this.bodies = new Budget({ total: this.limits.manifestMemoryBytes });
    this.mediaTypes = new MediaTypes(environment.mediaTypes ?? {});
    this.compressor = options.gzip && environment.gzip !== undefined
      ? new Compressor(environment.gzip, options.limits.gzipCacheMemoryBytes)
      : null;
    this.hmac = environment.hmac ?? null;
    this.boundary = environment.boundary ?? "penstock0range0boundary";
    this.pages = environment.pages ?? null;
    this.accessLog = environment.accessLog ?? null;
    this.#manifestSeconds = Math.floor(options.manifestMaxAgeMs / 1000);
    this.#mediaSeconds = Math.floor(options.mediaMaxAgeMs / 1000);
    this.#mediaCacheLine = cacheLine(this.#mediaSeconds);

    if (options.corsOrigin.includes("*")) {
      // Also without an Origin header, so that a cache may give one copy to everyone.
      this.#corsOtherwise = corsLines("*");
    } else {
      this.#corsOtherwise = options.corsOrigin.length > 0 ? VARY_ORIGIN : "";
      for (const origin of options.corsOrigin) {
        this.#corsByOrigin.set(origin, corsLines(origin) + VARY_ORIGIN);
      }
    }
  }

  nowSeconds(): number {
    return Math.floor(this.wallClock() / 1000);
  }

  corsHeaders(origin: string | null): string {
    if (this.#corsByOrigin.size === 0) return this.#corsOtherwise;
    return this.#corsByOrigin.get(origin) ?? this.#corsOtherwise;
  }

  cacheHeader(kind: MediaKind, grant: Grant | null, nowSeconds: number): string {
    if (kind === "other") return NO_CACHE;
    const seconds = kind === "manifest" ? this.#manifestSeconds : this.#mediaSeconds;
    if (grant === null) return kind === "manifest" ? cacheLine(seconds) : this.#mediaCacheLine;
    // No cache may answer after the token has expired, not even with a stale copy.
    return cacheLine(Math.min(seconds, grant.expiresSeconds - nowSeconds - 1), ", must-revalidate");
  }
}
