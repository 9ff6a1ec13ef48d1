import { ahead, Flag, type Segment } from "../wire/tcp.ts";
import type { AckSample } from "./ack_sample.ts";
import type { CongestionControl, CongestionSignal } from "./congestion.ts";
import type { Negotiated } from "./context.ts";
import { NewReno } from "./new_reno.ts";
import type { Output } from "./output.ts";
import { Rack } from "./rack.ts";
import { MAX_RTO_MS } from "./rtt.ts";
import { Fate } from "./scoreboard.ts";
import type { SendState } from "./send_state.ts";
import { Undo } from "./undo.ts";

/**
 * Reads ACKs: marks the scoreboard, decides what is lost, and tells congestion control. An episode
 * starts with a signal of congestion, and ends when all that had been sent by then is acknowledged.
 */
export class Recovery {
  /** The signal that started the episode under way, or null. */
  episode: CongestionSignal | null = null;
  /** One segment may be resent now, whatever the window and the pace. */
  urgent = false;
  /** Whether the last ACK showed that a timeout was needless. */
  timeoutUndone = false;
  /** What finds losses: RACK if the peer has SACK. */
  readonly #detector: Rack | NewReno;
  readonly #state: SendState;
  readonly #congestion: CongestionControl;
  readonly #output: Output;
  readonly #agreed: Negotiated;
  /** RecoveryPoint. */
  #episodeEnd = 0;
  #undo: Undo | null = null;
  /** SND.UNA at the last timeout. */
  #timedOutAt = -1;
  /** Whether all that is marked lost was marked by a timeout alone, so that F-RTO applies. */
  #onlySilence = false;
  /** TLP.end_seq, or -1 with no probe out, and TLP.is_retrans. */
  #probeEnd = -1;
  #probeResent = false;

  constructor(state: SendState, congestion: CongestionControl, output: Output, agreed: Negotiated) {
    this.#state = state;
    this.#congestion = congestion;
    this.#output = output;
    this.#agreed = agreed;
    this.#detector = agreed.sack ? new Rack(state) : new NewReno(state);
  }

  /** When `onReorderTimeout` is due, or Infinity. */
  get deadlineMs(): number {
    return this.#detector.deadlineMs;
  }

  /**
   * Whether progress leaves the timeout running. NewReno mends one hole a round trip, so with many a
   * timeout is the quicker way (RFC 6582, section 3.2, step 3).
   */
  get impatient(): boolean {
    return this.#detector instanceof NewReno && this.#detector.partialAcks > 1;
  }

  /** Whether the next timeout should be a tail loss probe (RFC 8985, section 7.2). */
  get mayProbe(): boolean {
    return this.#agreed.sack && !this.#repairing && this.#probeEnd < 0;
  }

  get #repairing(): boolean {
    return this.episode !== null && this.episode !== "ecn";
  }

  /** Applies an ACK of `position`. `duplicate` is as RFC 5681 defines it. */
  onAck(segment: Segment, position: number, duplicate: boolean, sample: AckSample): void {
    const state = this.#state;
    const detector = this.#detector;
    this.timeoutUndone = false;
    if (position > state.unacknowledged) {
      sample.advancedBytes = position - state.unacknowledged;
      state.unacknowledged = position;
      state.scoreboard.acknowledge(position, sample);
    }
    // The originals behind a repaired hole arrived long ago, so their age is no round trip.
    const ambiguous = sample.coversResent;
    const dsack = this.#agreed.sack && segment.sackCount > 0 && this.#applySack(segment, sample);
    // The ACK of a duplicate echoes the timestamp of whatever came before it.
    if (ambiguous) sample.rttMs = dsack ? -1 : this.#echoedRttMs(segment);
    if (detector instanceof NewReno) detector.onAck(duplicate, this.#repairing, sample);
    else detector.onAck(sample);
    if (sample.rttMs >= 0) state.rtt.sample(sample.rttMs, sample.nowMs);
    state.delivery.onAck(sample, state.rtt.minimumMs);

    const spurious = this.episode !== null && this.#provesSpurious(segment, sample);
    if (detector instanceof Rack) {
      if (spurious && !dsack) detector.onOriginalArrived();
    } else if (sample.advancedBytes > 0) {
      detector.onAdvance(spurious || !sample.mayBeResend, sample.nowMs);
    }
    // The ACK of the episode's last byte still echoes the old congestion mark.
    const end = this.episode === "ecn" ? this.#episodeEnd + 1 : this.#episodeEnd;
    if (this.episode !== null && (spurious || state.unacknowledged >= end)) this.#end(spurious);
    if (this.#probeEnd >= 0 && position >= this.#probeEnd) this.#judgeProbe(dsack, duplicate);
    this.#detectLosses(sample);
    if (this.#agreed.ecn && segment.has(Flag.ECE)) this.#onEcnEcho();
    this.#congestion.onAck(sample);
  }

  /** The time allowed for reordering has passed. */
  onReorderTimeout(sample: AckSample): void {
    this.#detectLosses(sample);
    if (sample.lostBytes > 0) this.#congestion.onAck(sample);
  }

  /** The retransmission timer has fired: everything in flight is lost (RFC 6298, section 5). */
  onTimeout(): void {
    const state = this.#state;
    // A hole at SND.UNA that was SACKed means that the peer threw data away (RFC 2018, section 8).
    if (state.scoreboard.first!.fate === Fate.Sacked) {
      state.scoreboard.markAll(Fate.Sacked, Fate.Lost);
    }
    const repeated = this.episode === "timeout" && state.unacknowledged === this.#timedOutAt;
    if (!repeated) this.#onlySilence = !this.#repairing;
    this.#timedOutAt = state.unacknowledged;
    if (this.#detector instanceof NewReno) this.#detector.onTimeout();
    this.resendAll();
    this.#begin("timeout", this.episode === null || (this.episode === "timeout" && !repeated));
  }

  /** Takes everything in flight for lost, with no sign of congestion. */
  resendAll(): void {
    this.#state.scoreboard.markAll(Fate.InFlight, Fate.Lost);
    this.#state.duplicateBytes = 0;
    this.#detector.deadlineMs = Infinity;
    this.urgent = true;
  }

  /** Sends a tail loss probe. Without `newData` to carry it, the last segment goes again. */
  probe(newData: boolean): void {
    const { scoreboard, next, mss } = this.#state;
    const last = scoreboard.last!;
    this.#probeEnd = next;
    this.#probeResent = false;
    if (newData || last.fate !== Fate.InFlight) return;
    const lastSegment = last.start + Math.floor((last.end - last.start - 1) / mss) * mss;
    scoreboard.mark(scoreboard.split(last, lastSegment), Fate.Lost);
    this.urgent = true;
  }

  onResend(start: number, end: number, nowMs: number): void {
    // Only now is a probe a retransmission: an ACK can overtake its read.
    if (end === this.#probeEnd) this.#probeResent = true;
    if (this.#repairing) this.#undo?.onResend(start, end, this.#output.timestamp(), nowMs);
  }

  /** The RTT by the timestamp that an ACK echoes (RFC 7323, section 4.1), or -1. */
  #echoedRttMs(segment: Segment): number {
    const rtt = this.#state.rtt;
    if (!this.#agreed.timestamps || !segment.hasTimestamps) return -1;
    const rttMs = ahead(this.#output.timestamp(), segment.timestampEcho);
    if (rttMs < 0 || rttMs > MAX_RTO_MS) return -1;
    // Whole milliseconds are too coarse to lower the minimum.
    return Math.max(rttMs, rtt.measured ? rtt.minimumMs : 1);
  }

  /** Returns whether the first block reports a duplicate (RFC 2883, section 4). */
  #applySack(segment: Segment, sample: AckSample): boolean {
    const { scoreboard, unacknowledged, highest, mss } = this.#state;
    const edges = segment.sackEdges;
    const output = this.#output;
    let dsack = false;
    for (let block = 0; block < segment.sackCount; block++) {
      const left = output.positionOf(edges[2 * block], unacknowledged);
      const right = output.positionOf(edges[2 * block + 1], unacknowledged);
      if (left >= right || right > highest) continue;
      if (block === 0) {
        const insideNext = segment.sackCount > 1 &&
          left >= output.positionOf(edges[2], left) && right <= output.positionOf(edges[3], left);
        dsack = insideNext || right <= output.positionOf(segment.acknowledgment, left);
        if (dsack) this.#onDsack(left, right);
      }
      if (left >= unacknowledged) scoreboard.sack(left, right, mss, sample);
    }
    return dsack;
  }

  #onDsack(left: number, right: number): void {
    if (right !== this.#probeEnd && this.#detector instanceof Rack) this.#detector.onDsack();
    if (this.#undo?.onDsack(left, right)) this.#end(true);
  }

  #provesSpurious(segment: Segment, sample: AckSample): boolean {
    if (this.#undo === null) return false;
    const echo = this.#agreed.timestamps && segment.hasTimestamps ? segment.timestampEcho : null;
    const { rtt, unacknowledged } = this.#state;
    const advances = sample.advancedBytes > 0;
    // The least round trip may yet fall a little.
    if (advances && this.#undo.onAdvance(sample.nowMs - 0.75 * rtt.soonestMs, echo)) return true;
    if (this.episode !== "timeout" || !this.#onlySilence) return false;
    // F-RTO (RFC 5682, step 3b): something from before the timeout has arrived since. Without SACK,
    // originals that are acknowledged with a resend may have been there all along.
    if (this.#agreed.sack && sample.lowestOriginalEnd <= this.#episodeEnd) return true;
    const second = advances && unacknowledged - sample.advancedBytes > this.#timedOutAt;
    return second && !sample.mayBeResend && unacknowledged <= this.#episodeEnd;
  }

  /** A probe that was the only copy to arrive repaired a loss (RFC 8985, section 7.4.2). */
  #judgeProbe(dsack: boolean, duplicate: boolean): void {
    const needless = !this.#probeResent || dsack || duplicate;
    if (!needless && this.#state.unacknowledged === this.#probeEnd) return;
    this.#probeEnd = -1;
    this.#state.acksLate = needless;
    if (needless || this.episode !== null) return;
    this.#undo = null;
    this.#congestion.onCongestion("loss", true);
    this.#congestion.onRecovered(false);
  }

  #detectLosses(sample: AckSample): void {
    sample.lostBytes = this.#detector.detect(sample, this.#repairing);
    if (sample.lostBytes === 0) return;
    this.urgent ||= this.episode !== "loss" || !this.#agreed.sack;
    // What is lost after a timeout was sent since, so it is new congestion (RFC 8985, section 9.3).
    // A loss in the window that ECN has already reduced is the same congestion.
    if (this.episode !== "loss") this.#begin("loss", this.episode !== "ecn");
  }

  /** The network says that it is congested, so no reduction is undone (RFC 3168, section 6.1.2). */
  #onEcnEcho(): void {
    if (this.episode === null) this.#begin("ecn", true);
    this.#undo = null;
  }

  /** `first` says that this is the first signal of this congestion. */
  #begin(signal: CongestionSignal, first: boolean): void {
    if (first) this.#undo = signal === "ecn" ? null : new Undo(this.#state.scoreboard.first!);
    if (first || signal === "timeout") this.#congestion.onCongestion(signal, first);
    this.episode = signal;
    this.#state.acksLate = false;
    this.#episodeEnd = this.#state.next;
    this.#probeEnd = -1;
    this.#output.windowReduced = this.#agreed.ecn;
  }

  #end(spurious: boolean): void {
    const state = this.#state;
    if (spurious) {
      this.#undo = null;
      this.urgent = false;
      this.timeoutUndone = this.episode === "timeout";
      // What really is lost, RACK marks again, and a new episode begins.
      for (let run = state.scoreboard.first; run !== null; run = run.next) {
        const sentInWindow = run.end <= Math.min(state.highest, state.windowEdge);
        if (run.fate === Fate.Lost && sentInWindow) state.scoreboard.mark(run, Fate.InFlight);
      }
    } else if (this.#repairing && this.#detector instanceof Rack) {
      this.#detector.onRecovered();
    }
    this.episode = null;
    state.duplicateBytes = 0;
    this.#congestion.onRecovered(spurious);
  }
}
