import type { AckSample } from "./ack_sample.ts";
import { Fate } from "./scoreboard.ts";
import type { SendState } from "./send_state.ts";

export const DUP_THRESH = 3;
/** A widened reordering window lasts for this many recoveries. */
const WINDOW_PERSISTENCE = 16;

/** RACK (RFC 8985): a range is lost once a later one has arrived and time for reordering has passed. */
export class Rack {
  /** When a range that may only be reordered will count as lost, or Infinity. */
  deadlineMs = Infinity;
  readonly #state: SendState;
  /** The latest transmission known to have arrived: its order, end and RTT. */
  #order = 0;
  #end = 0;
  #rttMs = 0.5;
  #wasResend = false;
  /** RACK.fack. */
  #forwardAck = 0;
  #reorderingSeen = false;
  #windowMultiplier = 1;
  #windowPersistence = 0;
  #dsackRoundEnd = 0;

  constructor(state: SendState) {
    this.#state = state;
  }

  /** Section 6.2, steps 2 and 3. */
  onAck(sample: AckSample): void {
    if (sample.lowestOriginalEnd < this.#forwardAck) this.#reorderingSeen = true;
    this.#forwardAck = Math.max(this.#forwardAck, sample.highestEnd);
    const newest = sample.newest;
    if (newest === null) return;
    this.#rttMs = sample.nowMs - newest.atMs;
    if (this.#isAfterLatest(newest.order, sample.newestEnd)) {
      this.#order = newest.order;
      this.#end = sample.newestEnd;
      this.#wasResend = newest.again;
    }
  }

  /** What was taken for a resend's ACK was the original's, and shows nothing sent since as lost. */
  onOriginalArrived(): void {
    if (this.#wasResend) this.#order = 0;
  }

  /** A needless retransmission widens the window, once a round trip (step 4). */
  onDsack(): void {
    if (this.#state.unacknowledged < this.#dsackRoundEnd) return;
    this.#dsackRoundEnd = this.#state.next;
    this.#reorderingSeen = true;
    this.#windowMultiplier++;
    this.#windowPersistence = WINDOW_PERSISTENCE;
  }

  onRecovered(): void {
    if (--this.#windowPersistence <= 0) this.#windowMultiplier = 1;
  }

  /** Marks what is lost by now, and returns how many bytes that is (step 5). */
  detect({ nowMs }: AckSample, recovering: boolean): number {
    const scoreboard = this.#state.scoreboard;
    this.deadlineMs = Infinity;
    const waitMs = this.#rttMs + this.#reorderingWindowMs(recovering);
    let lostBytes = 0;
    for (let run = scoreboard.first; run !== null; run = run.next) {
      if (run.fate !== Fate.InFlight) continue;
      if (this.#isAfterLatest(run.sent.order, run.end)) {
        // Originals go in order, so all that follows one went later still.
        if (run.sent.again) continue;
        break;
      }
      if (run.sent.atMs + waitMs <= nowMs + 1e-6) {
        lostBytes += run.end - run.start;
        scoreboard.mark(run, Fate.Lost);
      } else {
        this.deadlineMs = Math.min(this.deadlineMs, run.sent.atMs + waitMs);
      }
    }
    return lostBytes;
  }

  #isAfterLatest(order: number, end: number): boolean {
    return order > this.#order || (order === this.#order && end > this.#end);
  }

  #reorderingWindowMs(recovering: boolean): number {
    const { scoreboard, mss, rtt } = this.#state;
    // Segments end on block boundaries, so three of them can be less than three full ones.
    const enoughSacked = scoreboard.sackedBytes > (DUP_THRESH - 1) * mss;
    if (!this.#reorderingSeen && (recovering || enoughSacked)) return 0;
    return Math.min(this.#windowMultiplier * rtt.minimumMs / 4, rtt.smoothedMs);
  }
}
