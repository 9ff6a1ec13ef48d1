/** Delivery rate estimation (draft-cheng-iccrg-delivery-rate-estimation). */
import type { AckSample, Transmission } from "./ack_sample.ts";

export class Delivery {
  /** All bytes that have been acknowledged, cumulatively or selectively. */
  delivered = 0;
  #deliveredAtMs = 0.5;
  #firstSentAtMs = 0.5;
  /** Samples understate the path until `delivered` passes this. Zero if they do not. */
  #appLimitedUntil = 0;
  #order = 0;

  /** Describes a transmission that happens now. `idle` means that nothing is outstanding. */
  transmit(nowMs: number, again: boolean, idle: boolean): Transmission {
    if (idle) this.#firstSentAtMs = this.#deliveredAtMs = nowMs;
    return {
      order: ++this.#order,
      atMs: nowMs,
      again,
      delivered: this.delivered,
      deliveredAtMs: this.#deliveredAtMs,
      firstSentAtMs: this.#firstSentAtMs,
      appLimited: this.#appLimitedUntil !== 0,
    };
  }

  /** The sender had less to send than the window allowed, with `pipe` bytes under way. */
  markAppLimited(pipe: number): void {
    this.#appLimitedUntil = Math.max(1, this.delivered + pipe);
  }

  /** Counts what an ACK delivered, and fills in its rate. */
  onAck(sample: AckSample, minRttMs: number): void {
    this.delivered += sample.deliveredBytes;
    if (this.delivered > this.#appLimitedUntil) this.#appLimitedUntil = 0;
    const newest = sample.newest;
    if (newest === null) return;
    this.#deliveredAtMs = sample.nowMs;
    this.#firstSentAtMs = newest.atMs;
    const sendingMs = newest.atMs - newest.firstSentAtMs;
    const intervalMs = Math.max(sendingMs, sample.nowMs - newest.deliveredAtMs, minRttMs);
    sample.bytesPerMs = (this.delivered - newest.delivered) / intervalMs;
  }
}
