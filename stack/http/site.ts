/** What the connections of one worker share: settings, tables, and the text that they all send. */
import type { BufferPool, Catalogue, Memory } from "../../storage/types.ts";
import { Budget } from "../budget.ts";
import type { Metrics } from "../metrics.ts";
import type { Clock } from "../timers.ts";
import { DateFormatter } from "./dates.ts";
import { Compressor } from "./gzip.ts";
import { Lifetimes } from "./lifetimes.ts";
import { MediaTypes } from "./media.ts";
import type { AccessEntry, HttpEnvironment, HttpLimits, Pages } from "./options.ts";
import { headerLines } from "./own_headers.ts";
import type { Hmac } from "./tokens.ts";

/** Players set their clock by Date, and learn a file's size from Content-Range. */
const EXPOSED =
  "Access-Control-Expose-Headers: Accept-Ranges, Content-Length, Content-Range, Date, ETag\r\n";
const VARY_ORIGIN = "Vary: Origin\r\n";
const INPUT_SHARE_BYTES = 4096;
const CREDENTIALS = "Access-Control-Allow-Credentials: true\r\n";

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
  readonly lifetimes: Lifetimes;
  readonly dotfiles: boolean;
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

  readonly #commonByOrigin = new Map<string | null, string>();
  readonly #commonOtherwise: string;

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
    this.lifetimes = new Lifetimes(options);
    this.dotfiles = options.dotfiles;

    const own = headerLines(options.header);
    if (options.corsOrigin.includes("*")) {
      // Also without an Origin header, so that a cache may give one copy to everyone.
      this.#commonOtherwise = corsLines("*") + own;
    } else {
      this.#commonOtherwise = (options.corsOrigin.length > 0 ? VARY_ORIGIN : "") + own;
      const credentials = options.corsCredentials ? CREDENTIALS : "";
      for (const origin of options.corsOrigin) {
        this.#commonByOrigin.set(origin, corsLines(origin) + credentials + this.#commonOtherwise);
      }
    }
  }

  nowSeconds(): number {
    return Math.floor(this.wallClock() / 1000);
  }

  /** What every response to this origin has: CORS, and the operator's own headers. */
  commonHeaders(origin: string | null): string {
    if (this.#commonByOrigin.size === 0) return this.#commonOtherwise;
    return this.#commonByOrigin.get(origin) ?? this.#commonOtherwise;
  }
}
