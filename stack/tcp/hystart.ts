import type { AckSample } from "./ack_sample.ts";
import type { SendState } from "./send_state.ts";

const MIN_RTT_THRESH_MS = 4;
const MAX_RTT_THRESH_MS = 16;
const MIN_RTT_DIVISOR = 8;
const N_RTT_SAMPLE = 8;
const CSS_GROWTH_DIVISOR = 4;
const CSS_ROUNDS = 5;

/** HyStart++ (RFC 9406): leaves the first slow start when the RTT rises, before the queue overflows. */
export class HyStart {
  #windowEnd = 0;
  #lastRoundMinRttMs = Infinity;
  #roundMinRttMs = Infinity;
  #samples = 0;
  /** Finite during conservative slow start. */
  #baselineMs = Infinity;
  #conservativeRounds = 0;

  /** The share of the acknowledged bytes to grow by. Zero means that slow start is over. */
  onAck(sample: AckSample, state: SendState): number {
    if (state.unacknowledged > this.#windowEnd) {
      this.#windowEnd = state.next;
      this.#lastRoundMinRttMs = this.#roundMinRttMs;
      this.#roundMinRttMs = Infinity;
      this.#samples = 0;
      if (this.#baselineMs !== Infinity && ++this.#conservativeRounds >= CSS_ROUNDS) return 0;
    }
    if (sample.rttMs >= 0) {
      this.#roundMinRttMs = Math.min(this.#roundMinRttMs, sample.rttMs);
      this.#samples += sample.acks;
      if (this.#samples >= N_RTT_SAMPLE) this.#compareRounds();
    }
    return this.#baselineMs === Infinity ? 1 : 1 / CSS_GROWTH_DIVISOR;
  }

  #compareRounds(): void {
    const lastMs = this.#lastRoundMinRttMs;
    const thresholdMs = Math.max(
      MIN_RTT_THRESH_MS,
      Math.min(lastMs / MIN_RTT_DIVISOR, MAX_RTT_THRESH_MS),
    );
    if (this.#baselineMs !== Infinity) {
      // The rise was jitter, so slow start resumes.
      if (this.#roundMinRttMs < this.#baselineMs) this.#baselineMs = Infinity;
    } else if (this.#roundMinRttMs >= lastMs + thresholdMs) {
      this.#baselineMs = this.#roundMinRttMs;
      this.#conservativeRounds = 0;
    }
  }
}
