import type { TcpLimits } from "./limits.ts";
import { MAX_RTO_MS } from "./rtt.ts";
import type { SendState } from "./send_state.ts";

/** A probe costs a read, so it never goes sooner than this, however short the RTT. */
const MIN_PROBE_MS = 10;
/** Most peers delay the ACK of a lone segment by less than the first. The second is WCDelAckT. */
const USUAL_ACK_DELAY_MS = 50;
const LONGEST_ACK_DELAY_MS = 200;
/**
 * After two doublings this many timeouts come at one interval, about a second, before doubling goes
 * on. A segment so seldom congests nothing, and a player would run dry in the wait after an outage.
 */
const STEADY_TIMEOUTS = 12;
const EARLY_DOUBLINGS = 2;

/** What the sender waits for the peer with: a tail loss probe, a timeout, or a window probe. */
export class RetransmitTimer {
  kind: "probe" | "timeout" | "persist" = "timeout";
  deadlineMs = Infinity;
  /** How often it has fired since the RTT was last measured. */
  backoff = 0;
  readonly #state: SendState;
  readonly #limits: TcpLimits;

  constructor(state: SendState, limits: TcpLimits) {
    this.#state = state;
    this.#limits = limits;
  }

  get running(): boolean {
    return this.deadlineMs !== Infinity;
  }

  stop(): void {
    this.deadlineMs = Infinity;
  }

  startTimeout(nowMs: number): void {
    this.kind = "timeout";
    const { backoff } = this;
    const doublings = Math.max(Math.min(backoff, EARLY_DOUBLINGS), backoff - STEADY_TIMEOUTS);
    this.deadlineMs = nowMs + this.#backedOffMs(doublings);
  }

  /** A paused peer speaks only when probed, so it gets two probes within the time that it has. */
  startPersist(nowMs: number): void {
    this.kind = "persist";
    this.deadlineMs = nowMs +
      Math.min(this.#backedOffMs(this.backoff), this.#limits.peerTimeoutMs / 3);
  }

  /** RFC 8985, section 7.2. A peer whose reader is busy may delay the ACK of any amount. */
  startProbe(nowMs: number): void {
    const { rtt, scoreboard, mss, acksLate } = this.#state;
    const waitMs = Math.max(MIN_PROBE_MS, 2 * rtt.smoothedMs) +
      (acksLate ? LONGEST_ACK_DELAY_MS : scoreboard.flightBytes <= mss ? USUAL_ACK_DELAY_MS : 0);
    this.kind = "probe";
    this.deadlineMs = nowMs + (rtt.measured ? Math.min(waitMs, rtt.timeoutMs) : rtt.timeoutMs);
  }

  #backedOffMs(doublings: number): number {
    return Math.min(this.#state.rtt.timeoutMs * 2 ** doublings, MAX_RTO_MS);
  }
}
