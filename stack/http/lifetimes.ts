/** How long caches may keep a response (RFC 9111). */
import type { MediaKind } from "./media.ts";
import type { HttpOptions } from "./options.ts";
import type { Grant } from "./tokens.ts";

const NO_CACHE = "Cache-Control: no-cache\r\n";
/** Section 4.2.2 suggests this share of the time since the last change. */
const SHARE_OF_AGE = 0.1;
const LONGEST_SECONDS = 86_400;

export interface Dated {
  readonly size: number;
  readonly modifiedMs: number;
}

function cacheLine(maxAgeSeconds: number, more = ""): string {
  return maxAgeSeconds > 0
    ? `Cache-Control: public, max-age=${maxAgeSeconds}${more}\r\n`
    : NO_CACHE;
}

/**
 * A new file may be half written, or be replaced when a stream restarts. It still gets a second, in
 * which a cache answers a live audience from one fetch. An empty one is never finished media.
 */
function secondsByAge({ size, modifiedMs }: Dated, nowSeconds: number): number {
  if (size === 0) return 0;
  const seconds = Math.floor((nowSeconds - modifiedMs / 1000) * SHARE_OF_AGE);
  return Math.max(1, Math.min(seconds, LONGEST_SECONDS));
}

export class Lifetimes {
  readonly #manifestSeconds: number;
  /** Null if it follows each file's age. */
  readonly #mediaSeconds: number | null;
  /** Most responses repeat the lifetime of the one before. */
  #lastSeconds = 0;
  #lastLine = NO_CACHE;

  constructor({ manifestMaxAgeMs, mediaMaxAgeMs }: HttpOptions) {
    this.#manifestSeconds = Math.floor(manifestMaxAgeMs / 1000);
    this.#mediaSeconds = mediaMaxAgeMs === undefined ? null : Math.floor(mediaMaxAgeMs / 1000);
  }

  header(kind: MediaKind, file: Dated, grant: Grant | null, nowSeconds: number): string {
    if (kind === "other") return NO_CACHE;
    const seconds = kind === "manifest"
      ? this.#manifestSeconds
      : this.#mediaSeconds ?? secondsByAge(file, nowSeconds);
    if (grant !== null) {
      // No cache may answer after the token has expired, not even with a stale copy.
      const left = grant.expiresSeconds - nowSeconds - 1;
      return cacheLine(Math.min(seconds, left), ", must-revalidate");
    }
    if (seconds !== this.#lastSeconds) this.#lastLine = cacheLine(this.#lastSeconds = seconds);
    return this.#lastLine;
  }
}
