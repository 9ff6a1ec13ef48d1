/** The load is judged over periods of this length. */
const PERIOD_MS = 32;
/** With fewer reads, a tick would gather too little to pay for its delay. */
const MIN_READS_PER_MS = 2;
/** With fewer connections the load is a few fast ones, whose speed the delay would limit. */
const MIN_CONNECTIONS = 32;

/**
 * Decides when the loop should wake once a millisecond rather than for each event, as a network
 * card moderates its interrupts. A batch shares one wake-up, its doorbells and warm caches. It adds
 * up to a millisecond before a read and another after it, so it is kept for heavy load.
 */
export class Moderation {
  #heavy = false;
  #periodStartMs = 0.5;
  #periodStartReads = 0;

  /** `reads` counts from the start. */
  isOn(nowMs: number, reads: number, connections: number): boolean {
    const elapsedMs = nowMs - this.#periodStartMs;
    if (elapsedMs >= PERIOD_MS) {
      this.#heavy = reads - this.#periodStartReads >= MIN_READS_PER_MS * elapsedMs;
      this.#periodStartMs = nowMs;
      this.#periodStartReads = reads;
    }
    return this.#heavy && connections >= MIN_CONNECTIONS;
  }
}
