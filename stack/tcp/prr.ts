import type { AckSample } from "./ack_sample.ts";
import type { SendState } from "./send_state.ts";

/** Proportional rate reduction (RFC 6937): brings the pipe down to `ssthresh` over one round trip. */
export class Prr {
  readonly #state: SendState;
  readonly #ssthresh: number;
  /** RecoverFS. */
  readonly #startFlight: number;
  readonly #startSentBytes: number;
  /** prr_delivered. */
  #delivered = 0;
  /** What may go beyond that: the fast retransmit, and a segment for each safe ACK. */
  #extra: number;

  constructor(state: SendState, ssthresh: number, startFlight: number) {
    this.#state = state;
    this.#ssthresh = ssthresh;
    this.#startFlight = startFlight;
    this.#startSentBytes = state.sentBytes;
    // At a response's end few ACKs are left to clock the repair, but the window has room for it.
    const outstanding = state.next - state.unacknowledged;
    this.#extra = Math.max(state.mss, Math.min(outstanding, ssthresh - outstanding));
  }

  /** The window after this ACK. */
  onAck(sample: AckSample): number {
    const { pipe, mss, sentBytes } = this.#state;
    const out = sentBytes - this.#startSentBytes;
    this.#delivered += sample.deliveredBytes;
    if (pipe > this.#ssthresh) {
      return pipe + Math.max(0, this.#delivered * this.#ssthresh / this.#startFlight - out);
    }
    // Slow start back up to ssthresh only while recovery is making progress and losing no more.
    if (sample.advancedBytes > 0 && sample.lostBytes === 0) this.#extra += mss;
    // Bytes leave in bursts, so what one ACK allowed is carried to the next, and so is any excess.
    return Math.min(this.#ssthresh, pipe + Math.max(0, this.#delivered + this.#extra - out));
  }
}
