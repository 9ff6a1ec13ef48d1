import type { AckSample } from "./ack_sample.ts";
import type { SendState } from "./send_state.ts";

const MIN_RTT_THRESH_MS = 4;
const MAX_RTT_THRESH_MS = 16;
const MIN_RTT_DIVISOR = 8;
const N_RTT_SAMPLE = 8;
const CSS_GROWTH_DIVISOR = 4;
const CSS_ROUNDS = 5;
/** The ACKs of this share of a round trip give the line's rate. */
const MIN_TRAIN_RTTS = 0.25;
/** A window of this many times what the line holds keeps it full. */
const FULL_WINDOW_GAIN = 1.15;

function thresholdMs(rttMs: number): number {
  return Math.max(MIN_RTT_THRESH_MS, Math.min(rttMs / MIN_RTT_DIVISOR, MAX_RTT_THRESH_MS));
}

/**
 * Leaves the first slow start before the queue overflows. HyStart++ (RFC 9406) sees a standing queue
 * only a round after it forms, by when the window has doubled, which is too late for a queue of a
 * round trip. So it also ends once the window covers the rate at which ACKs come through a queue.
 */
export class HyStart {
  #windowEnd = 0;
  /** When this round's first ACK came, and what had been delivered by then. */
  #roundStartMs = 0.5;
  #roundStartDelivered = 0;
  /** How many bytes in a row have waited in a queue. */
  #queuedBytes = 0;
  #lastRoundMinRttMs = Infinity;
  #roundMinRttMs = Infinity;
  #samples = 0;
  /** Finite during conservative slow start. */
  #baselineMs = Infinity;
  #conservativeRounds = 0;

  /** The share of the acknowledged bytes to grow by. Zero means that slow start is over. */
  onAck(sample: AckSample, state: SendState, window: number): number {
    if (state.unacknowledged > this.#windowEnd) {
      this.#windowEnd = state.next;
      this.#roundStartMs = sample.nowMs;
      this.#roundStartDelivered = state.delivery.delivered;
      this.#lastRoundMinRttMs = this.#roundMinRttMs;
      this.#roundMinRttMs = Infinity;
      this.#samples = 0;
      if (this.#baselineMs !== Infinity && ++this.#conservativeRounds >= CSS_ROUNDS) return 0;
    }
    if (sample.rttMs >= 0) {
      this.#roundMinRttMs = Math.min(this.#roundMinRttMs, sample.rttMs);
      this.#samples += sample.acks;
      if (this.#samples >= N_RTT_SAMPLE) this.#compareRounds();
      if (this.#fillsLine(sample, state, window)) return 0;
    }
    return this.#baselineMs === Infinity ? 1 : 1 / CSS_GROWTH_DIVISOR;
  }

  #fillsLine(sample: AckSample, { rtt, mss, delivery }: SendState, window: number): boolean {
    const queued = sample.rttMs >= rtt.minimumMs + thresholdMs(rtt.minimumMs);
    this.#queuedBytes = queued ? this.#queuedBytes + sample.deliveredBytes : 0;
    const trainRtts = (sample.nowMs - this.#roundStartMs) / rtt.minimumMs;
    if (this.#queuedBytes < N_RTT_SAMPLE * mss || trainRtts < MIN_TRAIN_RTTS) return false;
    return window * trainRtts >=
      FULL_WINDOW_GAIN * (delivery.delivered - this.#roundStartDelivered);
  }

  #compareRounds(): void {
    const lastMs = this.#lastRoundMinRttMs;
    if (this.#baselineMs !== Infinity) {
      // The rise was jitter, so slow start resumes.
      if (this.#roundMinRttMs < this.#baselineMs) this.#baselineMs = Infinity;
    } else if (this.#roundMinRttMs >= lastMs + thresholdMs(lastMs)) {
      this.#baselineMs = this.#roundMinRttMs;
      this.#conservativeRounds = 0;
    }
  }
}
