import { ahead } from "../wire/tcp.ts";
import { Fate, type Run } from "./scoreboard.ts";

/** Finds out whether an episode of recovery was needless, by timing, timestamps or D-SACK. */
export class Undo {
  /** The episode's range: from SND.UNA at its start to the highest byte resent. */
  readonly #start: number;
  #end: number;
  /** Bytes resent that the peer has not reported as duplicates. */
  #unexplainedBytes = 0;
  /** Our timestamp on the first retransmission, or null before it. */
  #firstTimestamp: number | null = null;
  #firstAtMs = Infinity;
  /** Whether the next ACK to advance can tell an original from this episode's retransmission. */
  #nextAckTells: boolean;

  /** `first` is at SND.UNA. If an earlier episode resent it, its ACK says nothing of this one. */
  constructor(first: Run) {
    this.#start = this.#end = first.start;
    this.#nextAckTells = first.fate === Fate.Lost && !first.sent.again;
  }

  onResend(start: number, end: number, timestamp: number, nowMs: number): void {
    this.#firstAtMs = Math.min(this.#firstAtMs, nowMs);
    this.#firstTimestamp ??= timestamp;
    this.#unexplainedBytes += end - start;
    this.#end = Math.max(this.#end, end);
  }

  /** Whether every retransmission has now been reported as a duplicate (RFC 3708). */
  onDsack(left: number, right: number): boolean {
    if (left < this.#start || right > this.#end) return false;
    this.#unexplainedBytes -= right - left;
    return this.#unexplainedBytes <= 0;
  }

  /**
   * Whether the first ACK to advance was for an original: it answers something sent by `sentByMs`,
   * before any resend, or echoes a timestamp from before the first (Eifel detection, RFC 3522).
   */
  onAdvance(sentByMs: number, echo: number | null): boolean {
    if (!this.#nextAckTells) return false;
    this.#nextAckTells = false;
    if (this.#firstTimestamp === null || sentByMs < this.#firstAtMs) return true;
    return echo !== null && ahead(echo, this.#firstTimestamp) < 0;
  }
}
