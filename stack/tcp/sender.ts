/**
 * The sending half: decides how much may be fetched and when, and puts it on the wire. It holds no
 * data. The FIN is the stream's last position, and is tracked and resent like any other byte.
 */
import { Counter, Histogram } from "../metrics.ts";
import type { Gather } from "../wire/gather.ts";
import { ahead, Flag, type Segment } from "../wire/tcp.ts";
import { Allowance, MIN_MARK_BYTES } from "./allowance.ts";
import { Bbr } from "./bbr.ts";
import type { CongestionControl } from "./congestion.ts";
import type { Negotiated, TcpContext } from "./context.ts";
import { Cubic } from "./cubic.ts";
import { Holes } from "./holes.ts";
import type { Output } from "./output.ts";
import { PathMtu } from "./path_mtu.ts";
import { Recovery } from "./recovery.ts";
import { RetransmitTimer } from "./retransmit_timer.ts";
import { Fate, type Run } from "./scoreboard.ts";
import { SendState } from "./send_state.ts";

/** Resending the first hole restarts the timeout this often, so that it still fires in the end. */
const MAX_TIMEOUT_RESTARTS = 3;

export class Sender {
  readonly state: SendState;
  /** When the peer last took new data, or when there was first something for it to take. */
  progressAtMs = 0.5;
  readonly #context: TcpContext;
  readonly #output: Output;
  readonly #agreed: Negotiated;
  readonly #path: PathMtu;
  readonly #congestion: CongestionControl;
  readonly #recovery: Recovery;
  readonly #timer: RetransmitTimer;
  readonly #allowance: Allowance;
  readonly #holes: Holes;
  /** What the user last said that it had to send, less what it has committed since. */
  #wanted = 0;
  /** A tail loss probe may take one segment of new data beyond the window. */
  #probeCredit = false;
  /** The peer's window stayed narrow for a whole timeout, so it is used as it is. */
  #takesScraps = false;
  #finPosition = Infinity;
  /** SND.WL1. */
  #windowSequence: number;
  #timeoutRestarts = 0;
  #sentAtMs = 0.5;
  /** The position whose ACK gives the next sample for the RTT histogram. */
  #reportRttAt = 0;

  /** `rttMs` is the handshake's, or negative. */
  constructor(context: TcpContext, output: Output, agreed: Negotiated, rttMs: number) {
    const nowMs = context.timers.nowMs;
    this.#context = context;
    this.#output = output;
    this.#agreed = agreed;
    this.#path = new PathMtu(output.route, agreed);
    const state = this.state = new SendState(this.#path.mss, context.runs);
    if (rttMs >= 0) state.rtt.sample(rttMs, nowMs);
    this.#congestion = context.congestion === "bbr" ? new Bbr(state, nowMs) : new Cubic(state);
    this.#recovery = new Recovery(state, this.#congestion, output, agreed);
    this.#timer = new RetransmitTimer(state, context.limits);
    this.#allowance = new Allowance(context, state, this.#congestion);
    this.#holes = new Holes(state, this.#allowance, this.#recovery);
    this.#windowSequence = agreed.peerSequence;
    this.#sentAtMs = nowMs;
  }

  /** What the peer's window has left for new bytes. */
  get room(): number {
    return Math.max(0, this.state.windowEdge - this.state.committed);
  }

  /** Valid after `lostBytes` returned more than zero. */
  get lostPosition(): number {
    return this.#holes.position;
  }

  /** Whether the user may now get more from `grant` or `lostBytes` than when it last asked. */
  get hasWork(): boolean {
    return this.#wanted > 0 || this.state.scoreboard.lostBytes > 0;
  }

  /** Whether we are waiting for the peer to acknowledge data or to open its window. */
  get waiting(): boolean {
    return this.#timer.running;
  }

  /** Whether nothing is lost or out of order, so that ACKs which advance can be applied as one. */
  get inOrder(): boolean {
    const { scoreboard, duplicateBytes } = this.state;
    return this.#recovery.episode === null && scoreboard.sackedBytes + duplicateBytes === 0;
  }

  get burstMs(): number {
    return this.#congestion.burstMs;
  }

  get finAcknowledged(): boolean {
    return this.state.unacknowledged > this.#finPosition;
  }

  /** The position for a segment with no payload, which must lie within the peer's window. */
  get controlPosition(): number {
    const { highest, windowEdge, unacknowledged } = this.state;
    return Math.max(unacknowledged, Math.min(highest, windowEdge));
  }

  get deadlineMs(): number {
    const { resumeAtMs } = this.#allowance.pacer;
    return Math.min(this.#timer.deadlineMs, this.#recovery.deadlineMs, resumeAtMs);
  }

  capRate(bytesPerSecond: number): void {
    this.#allowance.capBytesPerMs = bytesPerSecond / 1000;
  }

  /** How many of `wanted` new bytes are worth a read now, or a frame if they are `atHand`. */
  grant(wanted: number, atHand: boolean): number {
    const state = this.state;
    const nowMs = this.#context.timers.nowMs;
    this.#wanted = wanted;
    if (state.unacknowledged === state.committed) this.#restart(nowMs);
    const room = this.room;
    const scrap = this.#allowance.isScrap(room, wanted);
    if (!scrap) this.#takesScraps = false;
    // A reader that has fallen behind will open its window wide (RFC 9293, section 3.8.6.2.1).
    const shut = room === 0 || (scrap && state.pipe === 0 && !this.#takesScraps);
    if (shut) this.#persist();
    if (shut || state.scoreboard.lostBytes > 0) return 0;
    if (this.#probeCredit) return Math.min(state.mss, room);
    return atHand ? this.#allowance.forHeld(wanted, room) : this.#allowance.forNew(wanted, room);
  }

  commit(bytes: number): void {
    const state = this.state;
    state.committed += bytes;
    this.#allowance.spend(bytes);
    this.#probeCredit = false;
    this.#wanted = Math.max(0, this.#wanted - bytes);
    if (this.#wanted === 0 && state.pipe < this.#congestion.window) {
      state.delivery.markAppLimited(state.pipe);
    }
  }

  /** How many bytes at `lostPosition` should be fetched again now. */
  lostBytes(): number {
    const state = this.state;
    const run = state.scoreboard.firstLost();
    if (run === null) return 0;
    if (run.start >= state.windowEdge) {
      this.#persist();
      return 0;
    }
    if (run.start === this.#finPosition) {
      this.#transmitAgain(run, null, 0);
      return 0;
    }
    return this.#holes.offer(run, this.#finPosition);
  }

  commitResend(bytes: number): void {
    this.#holes.commit(bytes);
  }

  send(position: number, data: Gather): void {
    const end = position + data.bytes;
    if (position === this.state.next) {
      this.#transmitNew(data, end);
    } else {
      // Whatever was acknowledged during the read is no longer `Refetching`, and stays unsent.
      for (let run = this.state.scoreboard.first; run !== null && run.start < end; run = run.next) {
        if (run.fate === Fate.Refetching && run.start >= position) {
          // A later, longer refetch may have taken the run over.
          this.state.scoreboard.split(run, end);
          this.#transmitAgain(run, data, run.start - position);
        }
      }
    }
  }

  /** Sends the FIN. All that was committed has been sent. */
  finish(): void {
    this.#finPosition = this.state.committed++;
    this.#wanted = 0;
    this.#transmitNew(null, this.state.committed);
  }

  /** Applies an ACK of `position`, which is no further than `state.highest`, and stands for `acks`. */
  onAck(segment: Segment, position: number, acks: number): void {
    const { sample, timers, metrics } = this.#context;
    const state = this.state;
    const timer = this.#timer;
    const windowChanged = this.#updateWindow(segment, position);
    // A receiver's window grows as it queues data, so with SACK blocks that does not count.
    const duplicate = position === state.unacknowledged && segment.length === 0 &&
      !windowChanged && segment.sackCount === 0;
    sample.begin(timers.nowMs, state.pipe, state.rtt.soonestMs);
    sample.acks = acks;
    this.#recovery.onAck(segment, position, duplicate, sample);

    if (sample.advancedBytes > 0) {
      this.progressAtMs = timers.nowMs;
      this.#output.route.confirm();
      if (sample.rttMs >= 0) timer.backoff = 0;
      const { impatient } = this.#recovery;
      this.#timeoutRestarts = impatient ? MAX_TIMEOUT_RESTARTS : 0;
      if (!impatient) timer.stop();
      if (position > this.#reportRttAt && sample.rttMs >= 0) {
        this.#reportRttAt = state.next;
        metrics.observe(Histogram.roundTrip, sample.rttMs);
      }
      this.#path.onProgress(position, timers.nowMs);
    }
    if (this.#recovery.timeoutUndone) this.#path.onTimeoutUndone();
    state.mss = this.#path.mss;
    if (windowChanged && timer.kind === "persist" && state.windowEdge > state.unacknowledged) {
      timer.backoff = 0;
      timer.stop();
    }
    this.#keepTimerRunning();
  }

  /** ICMP says that the segment at `position` was too large. */
  onPacketTooBig(position: number, mtu: number): void {
    const state = this.state;
    if (position < state.unacknowledged || position >= state.highest) return;
    if (!this.#path.onTooBig(mtu, this.#context.timers.nowMs)) return;
    state.mss = this.#path.mss;
    this.#recovery.resendAll();
  }

  onRouteMtu(): void {
    const state = this.state;
    const formerMss = state.mss;
    this.#path.onRouteMtu();
    state.mss = this.#path.mss;
    if (state.mss < formerMss && state.unacknowledged < state.highest) this.#recovery.resendAll();
  }

  /** Our own device had no room for these bytes. That says nothing of the path. */
  onRefused(start: number, end: number): void {
    const { scoreboard } = this.state;
    for (let run = scoreboard.first; run !== null && run.start < end; run = run.next) {
      if (run.fate !== Fate.InFlight || run.end <= start) continue;
      run = scoreboard.split(run, start);
      scoreboard.split(run, end);
      scoreboard.mark(run, Fate.Lost);
    }
  }

  onTimer(): void {
    const { timers, sample } = this.#context;
    const nowMs = timers.nowMs;
    const { pacer } = this.#allowance;
    if (pacer.resumeAtMs <= nowMs) pacer.resumeAtMs = Infinity;
    if (this.#recovery.deadlineMs <= nowMs) {
      sample.begin(nowMs, this.state.pipe, this.state.rtt.soonestMs);
      this.#recovery.onReorderTimeout(sample);
      this.#keepTimerRunning();
    }
    if (this.#timer.deadlineMs <= nowMs) this.#onSilence(nowMs);
  }

  #restart(nowMs: number): void {
    this.#congestion.onRestart(nowMs - this.#sentAtMs, nowMs);
    this.#sentAtMs = nowMs;
    if (!this.#timer.running) this.progressAtMs = nowMs;
  }

  /** Takes the window from a segment that is not older than the last (RFC 9293, 3.10.7.4). */
  #updateWindow(segment: Segment, position: number): boolean {
    const state = this.state;
    if (position < state.unacknowledged) return false;
    const advances = position > state.unacknowledged;
    if (!advances && ahead(segment.sequence, this.#windowSequence) < 0) return false;
    const window = segment.window << Math.max(0, this.#agreed.windowScale);
    const changed = position + window !== state.windowEdge;
    this.#windowSequence = segment.sequence;
    state.windowEdge = position + window;
    state.largestWindow = Math.max(state.largestWindow, window);
    return changed;
  }

  /** Sends from SND.NXT to `end`. What a window that has shrunk leaves out counts as lost. */
  #transmitNew(data: Gather | null, end: number): void {
    const state = this.state;
    const { scoreboard, next: start } = state;
    const nowMs = this.#sentAtMs = this.#context.timers.nowMs;
    const fits = Math.max(start, Math.min(end, state.windowEdge));
    const sent = state.delivery.transmit(nowMs, false, scoreboard.first === null);
    state.next = end;
    const probeBytes = this.#path.startProbe(start, fits, nowMs);
    if (probeBytes > 0) {
      scoreboard.append(start, start + probeBytes, Fate.InFlight, sent);
      state.mss = probeBytes;
      this.#emit(start, start + probeBytes, data, 0, false);
      state.mss = this.#path.mss;
    }
    if (start + probeBytes < fits) {
      scoreboard.append(start + probeBytes, fits, Fate.InFlight, sent);
      this.#emit(start + probeBytes, fits, data, probeBytes, false);
    }
    if (fits < end) scoreboard.append(fits, end, Fate.Lost, sent);
    if (!this.#timer.running) this.progressAtMs = nowMs;
    if (this.#timer.kind === "probe" || (this.#timer.kind === "persist" && start < fits)) {
      this.#timer.stop();
    }
    this.#keepTimerRunning();
  }

  #transmitAgain(run: Run, data: Gather | null, skip: number): void {
    const { scoreboard, windowEdge, delivery, mss, unacknowledged } = this.state;
    const { timers, metrics } = this.#context;
    if (run.end > windowEdge) scoreboard.mark(scoreboard.split(run, windowEdge), Fate.Lost);
    if (run.start >= windowEdge) return this.#keepTimerRunning();
    scoreboard.mark(run, Fate.InFlight);
    run.sent = delivery.transmit(timers.nowMs, true, false);
    metrics.add(Counter.retransmits, Math.ceil((run.end - run.start) / mss));
    this.#recovery.onResend(run.start, run.end, timers.nowMs);
    this.#path.onResend(run.start, run.end, timers.nowMs);
    this.#emit(run.start, run.end, data, skip, true);
    const restart = run.start === unacknowledged && this.#timeoutRestarts++ < MAX_TIMEOUT_RESTARTS;
    if (restart || this.#timer.kind === "persist") this.#timer.stop();
    this.#keepTimerRunning();
  }

  #emit(start: number, end: number, data: Gather | null, skip: number, again: boolean): void {
    const state = this.state;
    state.highest = Math.max(state.highest, end);
    if (data === null) this.#output.control(start, Flag.FIN);
    else this.#output.data(start, data, skip | 0, (end - start) | 0, state, again);
  }

  /** While anything is outstanding, some timer runs. */
  #keepTimerRunning(): void {
    const { scoreboard, windowEdge, unacknowledged } = this.state;
    const timer = this.#timer;
    const nowMs = this.#context.timers.nowMs;
    if (scoreboard.first === null) return;
    const probing = timer.kind === "probe";
    if (timer.running && (!probing || this.#recovery.mayProbe)) return;
    if (windowEdge <= unacknowledged) timer.startPersist(nowMs);
    else if (this.#recovery.mayProbe) timer.startProbe(nowMs);
    else timer.startTimeout(nowMs);
  }

  /** The window is too narrow. With nothing in flight, news that it has opened may never come. */
  #persist(): void {
    const { committed, next } = this.state;
    if (!this.#timer.running && committed === next) {
      this.#timer.startPersist(this.#context.timers.nowMs);
    }
  }

  #onSilence(nowMs: number): void {
    const state = this.state;
    const timer = this.#timer;
    if (state.windowEdge <= state.unacknowledged) {
      // What was sent past a window that shrank has been thrown away.
      if (state.scoreboard.first !== null) this.#recovery.resendAll();
      // A segment from before the window draws an ACK, and needs no read (RFC 9293, 3.8.6.1).
      this.#output.control(state.unacknowledged - 1, 0);
      timer.backoff++;
      timer.startPersist(nowMs);
    } else if (state.scoreboard.first === null) {
      this.#takesScraps = true;
      timer.stop();
    } else if (timer.kind === "probe") {
      this.#probeCredit = this.#wanted > 0 && this.room >= 4 * MIN_MARK_BYTES &&
        state.scoreboard.lostBytes === 0;
      this.#recovery.probe(this.#probeCredit);
      timer.startTimeout(nowMs);
    } else {
      if (!this.#holes.waitsForDisk(state.scoreboard.first)) {
        this.#context.metrics.add(Counter.retransmitTimeouts);
        timer.backoff++;
        this.#path.onTimeout();
        state.mss = this.#path.mss;
        this.#probeCredit = false;
        this.#recovery.onTimeout();
      }
      timer.startTimeout(nowMs);
    }
  }
}
