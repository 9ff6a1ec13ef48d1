/**
 * Which parts of which files a crowd is reading, over all workers.
 *
 * A read votes for each mark that it passes, or for its own end if it passes none. So reads that are
 * not aligned with one another agree, and ranges that only touch never vote for the same place. A
 * vote adds to a backlog that drains in real time (a leaky bucket), and a long backlog is hot.
 *
 * Workers update the table without atomics. A lost vote or a collision can only misjudge heat.
 */
import { mix } from "./key.ts";

const MARK_BYTES = 32 << 10;
const VOTE_MS = 200;
/** Six readers at once pass this, and so do more than five a second in the end. */
const HOT_MS = 5 * VOTE_MS;
/** So a place cools a second after its crowd has gone. */
const MAX_BACKLOG_MS = HOT_MS + 1000;
/** Each is a tag, and the time at which its backlog will have drained. */
const ENTRIES = 1 << 16;

export const POPULARITY_BYTES: number = ENTRIES * 8;

export class Popularity {
  readonly #table: Int32Array;

  constructor(buffer: SharedArrayBuffer) {
    this.#table = new Int32Array(buffer);
  }

  /** Counts a reader of the bytes from `from` to `to`. Returns whether any of them is hot. */
  vote(hash: number, from: number, to: number, nowMs: number): boolean {
    const first = Math.floor(from / MARK_BYTES);
    const end = Math.floor(to / MARK_BYTES);
    if (first === end) return this.#count(mix(hash, to | 0), nowMs | 0);
    let hot = false;
    // A file's marks are neighbours in the table, so a read touches few cache lines.
    for (let mark = first; mark < end; mark++) {
      if (this.#count((hash + mark) | 0, nowMs | 0)) hot = true;
    }
    return hot;
  }

  /** Whether a crowd is passing the file's first mark. This is no vote. */
  startIsHot(hash: number, nowMs: number): boolean {
    const at = 2 * (hash & (ENTRIES - 1));
    return this.#table[at] === hash && this.#backlogMs(at, nowMs | 0) > HOT_MS;
  }

  #backlogMs(at: number, nowMs: number): number {
    const backlogMs = (this.#table[at + 1] - nowMs) | 0;
    // Far ahead means so long ago that the clock has wrapped. Workers' clocks differ by a turn.
    return backlogMs < 0 || backlogMs > 2 * MAX_BACKLOG_MS ? 0 : backlogMs;
  }

  #count(tag: number, nowMs: number): boolean {
    const table = this.#table;
    const at = 2 * (tag & (ENTRIES - 1));
    let backlogMs = this.#backlogMs(at, nowMs);
    if (table[at] !== tag) {
      // A stranger wears a rival down and does not replace it, so a scan cannot hide a crowd.
      if (backlogMs > VOTE_MS) {
        table[at + 1] -= VOTE_MS;
        return false;
      }
      table[at] = tag;
      backlogMs = 0;
    }
    backlogMs = Math.min(backlogMs + VOTE_MS, MAX_BACKLOG_MS);
    table[at + 1] = nowMs + backlogMs;
    return backlogMs > HOT_MS;
  }
}
