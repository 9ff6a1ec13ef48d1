/** One act of sending a range, and the connection's state at that moment. */
export interface Transmission {
  /** Counts up. It tells which of two went first, where the clock cannot. */
  readonly order: number;
  readonly atMs: number;
  /** Whether the range had been sent before, which makes its ACK ambiguous. */
  readonly again: boolean;
  readonly delivered: number;
  readonly deliveredAtMs: number;
  readonly firstSentAtMs: number;
  readonly appLimited: boolean;
}

/** What one ACK has shown. A worker has one instance, which each ACK fills anew. */
export class AckSample {
  nowMs = 0.5;
  /** How many ACKs it stands for. */
  acks = 1;
  /** How far the cumulative ACK advanced. */
  advancedBytes = 0;
  /** Bytes that are newly acknowledged, cumulatively or selectively. */
  deliveredBytes = 0;
  /** Bytes that are newly taken for lost. */
  lostBytes = 0;
  /** The pipe before this ACK. */
  priorPipe = 0;
  /** The latest transmission that it covers, and how far into the stream that was covered. */
  newest: Transmission | null = null;
  newestEnd = 0;
  /** The highest end of any range delivered, and the lowest of those that were sent only once. */
  highestEnd = 0;
  lowestOriginalEnd = Infinity;
  /** Negative if the ACK gives no sample (Karn's rule). */
  rttMs = -1.5;
  /** Whether any range that it covers had been sent again. */
  coversResent = false;
  /** Whether one of those was sent long enough ago for that copy to be what arrived. */
  mayBeResend = false;
  /** The delivery rate, or zero. */
  bytesPerMs = 0.5;
  #minRttMs = 0.5;

  begin(nowMs: number, priorPipe: number, minRttMs: number): void {
    this.nowMs = nowMs;
    this.acks = 1;
    this.priorPipe = priorPipe;
    this.#minRttMs = minRttMs;
    this.advancedBytes = this.deliveredBytes = this.lostBytes = 0;
    this.newestEnd = this.highestEnd = this.bytesPerMs = 0;
    this.lowestOriginalEnd = Infinity;
    this.newest = null;
    this.rttMs = -1;
    this.coversResent = this.mayBeResend = false;
  }

  /** Counts a range that has newly arrived, which `sent` last transmitted. */
  add(sent: Transmission, start: number, end: number): void {
    const ageMs = this.nowMs - sent.atMs;
    this.deliveredBytes += end - start;
    this.highestEnd = Math.max(this.highestEnd, end);
    if (sent.again) {
      this.coversResent = true;
      // Too soon for the retransmission: an earlier copy arrived (RFC 8985, section 6.2, step 2).
      if (ageMs < this.#minRttMs) return;
      this.mayBeResend = true;
    } else {
      this.lowestOriginalEnd = Math.min(this.lowestOriginalEnd, end);
      if (this.rttMs < 0 || ageMs < this.rttMs) this.rttMs = ageMs;
    }
    const newest = this.newest;
    if (newest === null || sent.order > newest.order || (sent === newest && end > this.newestEnd)) {
      this.newest = sent;
      this.newestEnd = end;
    }
  }
}
