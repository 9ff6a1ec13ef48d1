import type { AckSample } from "./ack_sample.ts";
import { BbrModel } from "./bbr_model.ts";
import {
  type CongestionControl,
  type CongestionSignal,
  initialWindow,
  MAX_WINDOW_BYTES,
} from "./congestion.ts";
import { burstBytes } from "./bursts.ts";
import type { SendState } from "./send_state.ts";

const HIGH_GAIN = 2 / Math.LN2;
const WINDOW_GAIN = 2;
const GAIN_CYCLE = [1.25, 0.75, 1, 1, 1, 1, 1, 1];
/** Pacing just under the estimate keeps the queue from creeping up. */
const PACING_MARGIN = 0.99;
/** The pipe is full once this many rounds have not raised the bandwidth by this factor. */
const FULL_ROUNDS = 3;
const FULL_GROWTH = 1.25;
const PROBE_RTT_MS = 200;
const MIN_WINDOW_SEGMENTS = 4;

type Mode = "startup" | "drain" | "probe_bw" | "probe_rtt";

/** BBR version 1 (draft-cardwell-iccrg-bbr-congestion-control-00), with ACK aggregation. */
export class Bbr implements CongestionControl {
  window = 0.5;
  pacingBytesPerMs = 0.5;
  readonly #state: SendState;
  readonly #model: BbrModel;
  #mode: Mode = "startup";
  #filledPipe = false;
  #fullBytesPerMs = 0;
  #fullRounds = 0;
  #cycleIndex = 0;
  #cycleStartMs = 0.5;
  #probeRttDoneMs = Infinity;
  #probeRttRoundDone = false;
  #priorWindow = 0;
  #recovering = false;
  /** During recovery's first round, one byte goes out for each that is delivered. */
  #conserving = false;
  #restarting = false;

  constructor(state: SendState, nowMs: number) {
    this.#state = state;
    this.#model = new BbrModel(state, nowMs);
    this.window = initialWindow(state.mss);
    this.pacingBytesPerMs = HIGH_GAIN * this.window / state.rtt.smoothedMs;
  }

  /** Short, since BBR does not back off when its bursts overflow a queue. */
  get burstMs(): number {
    return this.#state.rtt.minimumMs / 16;
  }

  get minBurstBytes(): number {
    return this.#filledPipe ? this.#minWindow : initialWindow(this.#state.mss);
  }

  onAck(sample: AckSample): void {
    const model = this.#model;
    model.onAck(sample, this.window);
    if (model.roundStarted) {
      this.#conserving = false;
      if (!this.#filledPipe && !sample.newest!.appLimited) this.#checkFullPipe(sample);
    }
    this.#advanceMode(sample);
    if (sample.deliveredBytes > 0) this.#restarting = false;

    const rate = this.#pacingGain * model.bytesPerMs * PACING_MARGIN;
    if (this.#filledPipe || rate > this.pacingBytesPerMs) this.#setPace(rate);
    this.#setWindow(sample);
  }

  onCongestion(signal: CongestionSignal): void {
    this.#saveWindow();
    this.#recovering = true;
    this.#conserving = signal !== "timeout";
    this.window = this.#state.pipe + this.#state.mss;
    if (this.#conserving) this.#model.startRound();
    else this.#fullBytesPerMs = 0;
  }

  onRecovered(spurious: boolean): void {
    this.#recovering = this.#conserving = false;
    this.window = Math.max(this.window, this.#priorWindow);
    if (spurious) this.#fullBytesPerMs = this.#fullRounds = 0;
  }

  /** The window stands, since the pace keeps it from leaving in one burst. */
  onRestart(_idleMs: number, nowMs: number): void {
    this.#restarting = true;
    this.#model.restartAggregation(nowMs);
    if (this.#mode === "probe_bw") this.#setPace(this.#model.bytesPerMs);
    else if (this.#mode === "probe_rtt" && nowMs > this.#probeRttDoneMs) this.#leaveProbeRtt(nowMs);
  }

  get #minWindow(): number {
    return MIN_WINDOW_SEGMENTS * this.#state.mss;
  }

  get #pacingGain(): number {
    if (this.#mode === "probe_bw") return GAIN_CYCLE[this.#cycleIndex];
    if (this.#mode === "probe_rtt") return 1;
    return this.#mode === "startup" ? HIGH_GAIN : 1 / HIGH_GAIN;
  }

  /** However poor the estimate, a segment may go in each retransmission timeout. */
  #setPace(bytesPerMs: number): void {
    this.pacingBytesPerMs = Math.max(bytesPerMs, this.#state.mss / this.#state.rtt.timeoutMs);
  }

  /** `gain` times the bandwidth-delay product, and room for a burst. */
  #inflight(gain: number): number {
    const { bytesPerMs, minRttMs } = this.#model;
    if (minRttMs === Infinity) return initialWindow(this.#state.mss);
    return gain * bytesPerMs * minRttMs + burstBytes(bytesPerMs, this);
  }

  /** A flat round counts only if it offered the path more. Holes can close the peer's window. */
  #checkFullPipe(sample: AckSample): void {
    const { bytesPerMs, minRttMs } = this.#model;
    if (bytesPerMs >= this.#fullBytesPerMs * FULL_GROWTH) {
      this.#fullBytesPerMs = bytesPerMs;
      this.#fullRounds = 0;
    } else if (sample.priorPipe >= FULL_GROWTH * bytesPerMs * minRttMs) {
      this.#filledPipe = ++this.#fullRounds >= FULL_ROUNDS;
    }
  }

  #advanceMode(sample: AckSample): void {
    const nowMs = sample.nowMs;
    if (this.#mode === "probe_bw" && this.#phaseIsOver(sample)) {
      this.#cycleIndex = (this.#cycleIndex + 1) % GAIN_CYCLE.length;
      this.#cycleStartMs = nowMs;
    }
    if (this.#mode === "startup" && this.#filledPipe) this.#mode = "drain";
    if (this.#mode === "drain" && this.#state.pipe <= this.#inflight(1)) this.#enterProbeBw(nowMs);
    if (this.#mode !== "probe_rtt" && this.#model.minRttExpired && !this.#restarting) {
      this.#saveWindow();
      this.#mode = "probe_rtt";
      this.#probeRttDoneMs = Infinity;
    }
    if (this.#mode === "probe_rtt") this.#probeRtt(nowMs);
  }

  #phaseIsOver(sample: AckSample): boolean {
    const gain = GAIN_CYCLE[this.#cycleIndex];
    const fullLength = sample.nowMs - this.#cycleStartMs > this.#model.minRttMs;
    if (gain < 1) return fullLength || sample.priorPipe <= this.#inflight(1);
    if (gain === 1) return fullLength;
    return fullLength && (sample.lostBytes > 0 || sample.priorPipe >= this.#inflight(gain));
  }

  /** Starts in any phase but the draining one. The clock's low digits keep flows out of step. */
  #enterProbeBw(nowMs: number): void {
    this.#mode = "probe_bw";
    this.#cycleIndex = (2 + Math.floor(nowMs * 1000) % (GAIN_CYCLE.length - 1)) % GAIN_CYCLE.length;
    this.#cycleStartMs = nowMs;
  }

  #probeRtt(nowMs: number): void {
    const { delivery, pipe } = this.#state;
    delivery.markAppLimited(pipe);
    if (this.#probeRttDoneMs !== Infinity) {
      this.#probeRttRoundDone ||= this.#model.roundStarted;
      if (this.#probeRttRoundDone && nowMs > this.#probeRttDoneMs) this.#leaveProbeRtt(nowMs);
    } else if (pipe <= this.#minWindow) {
      this.#probeRttDoneMs = nowMs + PROBE_RTT_MS;
      this.#probeRttRoundDone = false;
      this.#model.startRound();
    }
  }

  #leaveProbeRtt(nowMs: number): void {
    this.#model.minRttAtMs = nowMs;
    this.window = Math.max(this.window, this.#priorWindow);
    if (this.#filledPipe) this.#enterProbeBw(nowMs);
    else this.#mode = "startup";
  }

  #saveWindow(): void {
    const reduced = this.#recovering || this.#mode === "probe_rtt";
    this.#priorWindow = reduced ? Math.max(this.#priorWindow, this.window) : this.window;
  }

  #setWindow(sample: AckSample): void {
    const { pipe, mss, delivery } = this.#state;
    let window = this.window;
    if (this.#conserving) {
      window = Math.max(window - sample.lostBytes, pipe + sample.deliveredBytes, mss);
    } else {
      const gain = this.#mode === "probe_bw" ? WINDOW_GAIN : HIGH_GAIN;
      const target = this.#inflight(gain) + (this.#filledPipe ? this.#model.aggregationBytes : 0);
      window -= sample.lostBytes;
      if (this.#filledPipe) window = Math.min(window + sample.deliveredBytes, target);
      else if (window < target || delivery.delivered < initialWindow(mss)) {
        window += sample.deliveredBytes;
      }
      window = Math.max(window, this.#minWindow);
    }
    this.window = Math.min(window, this.#mode === "probe_rtt" ? this.#minWindow : MAX_WINDOW_BYTES);
  }
}
