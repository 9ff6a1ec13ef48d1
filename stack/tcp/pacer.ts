/** A token bucket one burst deep. Credit for as long as timers can be late is kept too. */
export class Pacer {
  /** What may be sent now. Rounding to whole blocks can take it below zero. */
  credit = Infinity;
  burstBytes = 0.5;
  /** When there will be credit for what was last refused, or Infinity. */
  resumeAtMs = Infinity;
  #bytesPerMs = 0.5;
  #updatedAtMs = 0.5;

  refill(nowMs: number, bytesPerMs: number, burstBytes: number, lateMs: number): void {
    const earned = bytesPerMs * (nowMs - this.#updatedAtMs);
    this.credit = Math.min(this.credit + earned, burstBytes + bytesPerMs * lateMs);
    this.burstBytes = burstBytes;
    this.resumeAtMs = Infinity;
    this.#bytesPerMs = bytesPerMs;
    this.#updatedAtMs = nowMs;
  }

  /** Whether there is credit for `bytes`, or for a whole burst if that is less. */
  allows(bytes: number): boolean {
    const missing = Math.min(bytes, this.burstBytes) - this.credit;
    if (missing < 1) return true;
    this.resumeAtMs = this.#updatedAtMs + missing / this.#bytesPerMs;
    return false;
  }
}
