import { BUCKET_BOUNDS_MS, Counter, Histogram, type Metrics } from "../../stack/metrics.ts";

/** The load is judged over periods of this length. */
const PERIOD_MS = 32;
/** With fewer events, a tick would gather too little to pay for its delay. */
const MIN_EVENTS_PER_MS = 2;
/** With fewer connections the load is a few fast ones, whose speed the delay would limit. */
const MIN_CONNECTIONS = 32;
/** A tick is this share of a round trip, so on average it lengthens one by half as much. */
const ROUND_TRIP_SHARE = 1 / 8;
export const MAX_TICK_MS = 4;

/**
 * Decides when the loop should wake on a tick rather than for each event, as a network card
 * moderates its interrupts. A batch shares one wake-up, its system calls and warm caches.
 *
 * The tick follows the paths. A connection reports one round trip in each, so the mean is weighted
 * towards the near clients, who would feel a long tick most.
 */
export class Moderation {
  readonly #values: Float64Array;
  #tickMs = 0;
  #roundTripMs = 0.5;
  /** The time and the totals at the start of the period. */
  readonly #start = { atMs: 0.5, reads: 0.5, frames: 0.5, samples: 0.5, sumMs: 0.5 };

  constructor(metrics: Metrics) {
    this.#values = metrics.values;
    this.#judge(1);
    this.#tickMs = 0;
  }

  /** Whole milliseconds between wake-ups, or zero to wake for each event. */
  tickMs(nowMs: number, connections: number): number {
    if (nowMs - this.#start.atMs >= PERIOD_MS) this.#judge(nowMs);
    return connections >= MIN_CONNECTIONS ? this.#tickMs : 0;
  }

  #judge(nowMs: number): void {
    const values = this.#values;
    const start = this.#start;
    const sumSlot = Histogram.roundTrip + BUCKET_BOUNDS_MS.length + 1;
    let samples = 0;
    for (let slot = Histogram.roundTrip; slot < sumSlot; slot++) samples += values[slot];
    if (samples > start.samples) {
      this.#roundTripMs = (values[sumSlot] - start.sumMs) / (samples - start.samples);
    }
    const tickMs = Math.min(Math.floor(this.#roundTripMs * ROUND_TRIP_SHARE), MAX_TICK_MS);
    const enough = MIN_EVENTS_PER_MS * (nowMs - start.atMs);
    // Near clients draw few ACKs, and feel even one millisecond. Only many reads are worth that.
    if (tickMs > 0 && values[Counter.framesReceived] - start.frames >= enough) {
      this.#tickMs = tickMs;
    } else this.#tickMs = values[Counter.diskReads] - start.reads >= enough ? 1 : 0;
    start.atMs = nowMs;
    start.reads = values[Counter.diskReads];
    start.frames = values[Counter.framesReceived];
    start.samples = samples;
    start.sumMs = values[sumSlot];
  }
}
