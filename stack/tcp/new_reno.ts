import type { AckSample } from "./ack_sample.ts";
import { DUP_THRESH } from "./rack.ts";
import { Fate } from "./scoreboard.ts";
import type { SendState } from "./send_state.ts";

/** A hole is given this many times as long as the latest packet that ever filled one. */
const REORDERING_MARGIN = 1.5;

/**
 * Finds losses for a peer without SACK (RFC 6582): three duplicate ACKs, or a partial ACK, mean that
 * the first segment is lost. On a path that reorders, the duplicates must also have gone on for a
 * time, since how many a late packet draws depends on the rate.
 */
export class NewReno {
  /** When a segment that may only be late will count as lost, or Infinity. */
  deadlineMs = Infinity;
  /** How many partial ACKs this episode has had. */
  partialAcks = 0;
  readonly #state: SendState;
  /** When the first duplicate ACK for the hole at SND.UNA came, or Infinity. */
  #holeAtMs = Infinity;
  #reorderingMs = 0;
  /** `recover`. Up to it, a timeout's resends draw duplicates that mean nothing (section 4). */
  #recover = -1;

  constructor(state: SendState) {
    this.#state = state;
  }

  /** Each duplicate ACK stands for a segment that arrived (RFC 6937, section 3). */
  onAck(duplicate: boolean, recovering: boolean, sample: AckSample): void {
    const state = this.#state;
    if (state.unacknowledged - sample.advancedBytes < this.#recover && recovering) {
      // After a timeout, the rest of what a resend's ACK covers had arrived long before.
      if (sample.mayBeResend) {
        sample.deliveredBytes = Math.min(sample.deliveredBytes, 2 * state.mss);
      }
      return;
    }
    const before = state.duplicateBytes;
    const covered = recovering ? Math.max(0, sample.advancedBytes - state.mss) : Infinity;
    const change = duplicate ? state.mss : sample.advancedBytes > 0 ? -covered : 0;
    const most = Math.max(0, state.next - state.unacknowledged - state.mss);
    state.duplicateBytes = Math.max(0, Math.min(before + change, most));
    sample.deliveredBytes = Math.max(0, sample.deliveredBytes + state.duplicateBytes - before);
    if (duplicate && most > 0) this.#holeAtMs = Math.min(this.#holeAtMs, sample.nowMs);
  }

  /** The ACK has advanced. If `byOriginal`, any hole that it filled was only a late packet. */
  onAdvance(byOriginal: boolean, nowMs: number): void {
    const lateMs = byOriginal ? nowMs - this.#holeAtMs : 0;
    this.#reorderingMs = Math.max(this.#reorderingMs, REORDERING_MARGIN * lateMs);
    this.#holeAtMs = Infinity;
  }

  onTimeout(): void {
    this.#recover = this.#state.next;
    this.#holeAtMs = Infinity;
    this.partialAcks = 0;
  }

  /** Marks the first segment if it is lost by now, and returns how many bytes that is. */
  detect(sample: AckSample, recovering: boolean): number {
    const { scoreboard, duplicateBytes, mss, unacknowledged, rtt } = this.#state;
    const first = scoreboard.first;
    this.deadlineMs = Infinity;
    if (!recovering) this.partialAcks = 0;
    if (first === null || first.fate !== Fate.InFlight || unacknowledged <= this.#recover) return 0;
    if (recovering) {
      if (sample.advancedBytes === 0) return 0;
      this.partialAcks++;
    } else {
      if (duplicateBytes < DUP_THRESH * mss) return 0;
      const lostAtMs = this.#holeAtMs + Math.min(this.#reorderingMs, rtt.smoothedMs);
      if (lostAtMs > sample.nowMs) {
        this.deadlineMs = lostAtMs;
        return 0;
      }
    }
    scoreboard.split(first, first.start + mss);
    scoreboard.mark(first, Fate.Lost);
    return first.end - first.start;
  }
}
