export const INITIAL_RTO_MS = 1000;
export const MAX_RTO_MS = 60_000;
/** The least that the timeout exceeds the RTT by. It covers a peer's delayed ACK. */
const MIN_MARGIN_MS = 200;
/** A minimum this old gives way to the next sample, in case the path has changed. */
const MIN_RTT_LIFETIME_MS = 300_000;
/** A sample is never taken as less than this, so that rates stay finite. */
const FLOOR_MS = 0.01;
/** The longest tick. */
const OWN_DELAY_MS = 4;

/** The round-trip estimate and the retransmission timeout (RFC 6298). */
export class Rtt {
  /** SRTT. Until the first sample it is a guess, as `recentMs` is. */
  smoothedMs = 100.5;
  minimumMs = Infinity;
  /** The least of this round trip and the last. Unlike SRTT, a stall leaves it as it was. */
  recentMs = 100.5;
  #roundMinimumMs = Infinity;
  #roundStartMs = -Infinity;
  /** RTTVAR. */
  #variationMs = 0.5;
  #minimumAtMs = 0.5;

  get measured(): boolean {
    return this.minimumMs !== Infinity;
  }

  /**
   * No ACK can come sooner than this. Zero until measured, as after a SYN cookie. The minimum may
   * include a wait for our own loop, so that is taken off.
   */
  get soonestMs(): number {
    return this.measured ? Math.max(0, this.minimumMs - OWN_DELAY_MS) : 0;
  }

  /** RTO, before any back-off. */
  get timeoutMs(): number {
    if (!this.measured) return INITIAL_RTO_MS;
    return Math.min(this.smoothedMs + Math.max(MIN_MARGIN_MS, 4 * this.#variationMs), MAX_RTO_MS);
  }

  sample(rttMs: number, nowMs: number): void {
    rttMs = Math.max(rttMs, FLOOR_MS);
    if (this.measured) {
      // A falling RTT is no reason to wait longer, and a sample comes with each ACK, so the
      // variation rises at the RFC's rate and decays more slowly (RFC 7323, appendix G).
      const error = Math.max(0, rttMs - this.smoothedMs);
      this.#variationMs += (error - this.#variationMs) / (error > this.#variationMs ? 4 : 32);
      this.smoothedMs += (rttMs - this.smoothedMs) / 8;
    } else {
      this.smoothedMs = rttMs;
      this.#variationMs = rttMs / 2;
    }
    if (nowMs - rttMs >= this.#roundStartMs) {
      this.recentMs = this.#roundMinimumMs;
      this.#roundMinimumMs = Infinity;
      this.#roundStartMs = nowMs;
    }
    this.#roundMinimumMs = Math.min(this.#roundMinimumMs, rttMs);
    this.recentMs = Math.min(this.recentMs, rttMs);
    if (rttMs <= this.minimumMs || nowMs - this.#minimumAtMs > MIN_RTT_LIFETIME_MS) {
      this.minimumMs = rttMs;
      this.#minimumAtMs = nowMs;
    }
  }
}
