import type { AckSample } from "./ack_sample.ts";
import { lossBasedBurstMs } from "./bursts.ts";
import {
  type CongestionControl,
  type CongestionSignal,
  initialWindow,
  MAX_WINDOW_BYTES,
} from "./congestion.ts";
import { HyStart } from "./hystart.ts";
import { Prr } from "./prr.ts";
import type { SendState } from "./send_state.ts";

/** Segments per second cubed. */
const C = 0.4;
const BETA = 0.7;
const RENO_ALPHA = 3 * (1 - BETA) / (1 + BETA);
/** The pace, as a multiple of one window per round trip. */
const FIRST_START_PACE = 3;
const SLOW_START_PACE = 2;
const AVOIDANCE_PACE = 1.2;
/** A player's pauses are shorter than this, and its path is the same after them (RFC 7661). */
const WINDOW_HALF_LIFE_MS = 30_000;
/** Before any loss, the window grows by at least this much in a round trip, as Linux's does. */
const SEARCH_GROWTH = 0.05;
/**
 * A transfer that has run this long, with round trips this far above the least, holds a queue. A
 * player's segment is over sooner.
 */
const CONTEST_MS = 3000;
const QUEUED_RTTS = 1.2;
const CONTEST_BURST_SEGMENTS = 4;

/** A stretch of congestion avoidance, and its curve (RFC 9438, section 4.2). */
interface Epoch {
  startMs: number;
  /** K, and the window that the curve reaches then. */
  readonly plateauSeconds: number;
  readonly plateau: number;
  /** W_est. */
  renoWindow: number;
}

/** What to go back to if an episode turns out spurious (section 4.9). */
interface Saved {
  readonly ssthresh: number;
  readonly maxWindow: number;
  readonly priorWindow: number;
  readonly epoch: Epoch | null;
  readonly hyStart: HyStart | null;
}

/** CUBIC (RFC 9438) with HyStart++ and proportional rate reduction. */
export class Cubic implements CongestionControl {
  window = 0.5;
  readonly #state: SendState;
  #ssthresh = Infinity;
  /** W_max and cwnd_prior. */
  #maxWindow = 0;
  #priorWindow = 0;
  #epoch: Epoch | null = null;
  #hyStart: HyStart | null = new HyStart();
  #prr: Prr | null = null;
  #undo: Saved | null = null;
  /** The most that was in flight lately, and the position whose ACK makes that stale. */
  #peakPipe = 0;
  #peakUntil = 0;
  #lastAckMs = 0.5;
  #restartedAtMs = 0.5;
  /**
   * Whether we keep a queue filled that others may share. It overflows on whoever sends the largest
   * bursts, and on those who send late, so bursts are then small and the ACKs alone time them.
   */
  #contesting = false;

  constructor(state: SendState) {
    this.#state = state;
    this.window = initialWindow(state.mss);
  }

  get pacingBytesPerMs(): number {
    let gain = this.#contesting || this.window < this.#ssthresh / 2
      ? SLOW_START_PACE
      : AVOIDANCE_PACE;
    // At twice the window, a start falls half a round behind an unpaced rival's, and stays there.
    if (this.#hyStart !== null) gain = FIRST_START_PACE;
    // During a reduction the window follows the pipe, which can be empty.
    const window = this.#prr === null ? this.window : Math.max(this.window, this.#ssthresh);
    return gain * window / this.#state.rtt.recentMs;
  }

  get burstMs(): number {
    return this.#contesting ? 0 : lossBasedBurstMs(this.#state, this.#priorWindow > 0);
  }

  get minBurstBytes(): number {
    const { mss } = this.#state;
    return this.#contesting ? CONTEST_BURST_SEGMENTS * mss : initialWindow(mss);
  }

  onAck(sample: AckSample): void {
    const state = this.#state;
    const elapsedMs = sample.nowMs - this.#lastAckMs;
    this.#lastAckMs = sample.nowMs;
    this.#contesting = this.#priorWindow > 0 && sample.nowMs - this.#restartedAtMs > CONTEST_MS &&
      state.rtt.recentMs > QUEUED_RTTS * state.rtt.minimumMs;
    const priorUnacknowledged = state.unacknowledged - sample.advancedBytes;
    if (sample.priorPipe >= this.#peakPipe || priorUnacknowledged >= this.#peakUntil) {
      this.#peakPipe = sample.priorPipe;
      this.#peakUntil = state.committed;
    }

    if (this.#prr !== null) {
      this.window = this.#prr.onAck(sample);
    } else if (this.window < this.#ssthresh) {
      this.#slowStart(sample);
    } else if (this.#peakPipe >= this.window * 0.7 - state.mss) {
      // Reads wait for up to a quarter of the window, so one that is this full is in use.
      this.#avoidCongestion(sample);
    } else if (this.#epoch !== null) {
      // The curve stands still while the window is not what limits us (section 5.8).
      this.#epoch.startMs += elapsedMs;
    }
  }

  onCongestion(signal: CongestionSignal, first: boolean): void {
    const state = this.#state;
    if (first) {
      const window = this.window;
      this.#undo = {
        ssthresh: this.#ssthresh,
        maxWindow: this.#maxWindow,
        priorWindow: this.#priorWindow,
        epoch: this.#epoch,
        hyStart: this.#hyStart,
      };
      // Fast convergence (section 4.7).
      this.#maxWindow = window < this.#maxWindow ? window * (1 + BETA) / 2 : window;
      this.#priorWindow = window;
      this.#ssthresh = Math.max(window * BETA, 2 * state.mss);
    }
    this.#epoch = this.#hyStart = this.#prr = null;
    if (signal === "timeout") {
      this.window = state.mss;
      this.#maxWindow = 0;
    } else {
      this.#prr = new Prr(state, this.#ssthresh, this.#priorWindow);
      this.window = Math.min(this.#priorWindow, Math.max(state.pipe, this.#ssthresh));
    }
  }

  onRecovered(spurious: boolean): void {
    if (this.#prr !== null) this.window = this.#ssthresh;
    this.#prr = null;
    if (!spurious || this.#undo === null) return;
    this.window = Math.max(this.window, this.#priorWindow);
    this.#ssthresh = this.#undo.ssthresh;
    this.#maxWindow = this.#undo.maxWindow;
    this.#priorWindow = this.#undo.priorWindow;
    this.#epoch = this.#undo.epoch;
    this.#hyStart = this.#undo.hyStart;
    this.#undo = null;
  }

  /** The pace keeps the window from leaving in one burst, so only a long pause shrinks it. */
  onRestart(idleMs: number, nowMs: number): void {
    this.#restartedAtMs = nowMs;
    this.#contesting = false;
    const { mss } = this.#state;
    if (this.#epoch !== null) this.#epoch.startMs += idleMs;
    this.#lastAckMs += idleMs;
    const halvings = Math.floor(idleMs / WINDOW_HALF_LIFE_MS);
    if (halvings === 0 || this.window <= initialWindow(mss)) return;
    this.#ssthresh = Math.max(this.#ssthresh, this.window * 0.75);
    this.window = Math.max(initialWindow(mss), this.window / 2 ** halvings);
    this.#epoch = null;
  }

  #slowStart(sample: AckSample): void {
    const share = this.#hyStart === null
      ? 1
      : this.#hyStart.onAck(sample, this.#state, this.window);
    if (share === 0) {
      this.#ssthresh = this.window;
      this.#hyStart = null;
    }
    const limit = Math.min(this.#ssthresh, 2 * this.#peakPipe, MAX_WINDOW_BYTES);
    if (this.window < limit) {
      this.window = Math.min(limit, this.window + share * sample.deliveredBytes);
    }
  }

  #avoidCongestion(sample: AckSample): void {
    const { mss, rtt } = this.#state;
    const window = this.window;
    const epoch = this.#epoch ??= {
      startMs: sample.nowMs,
      plateauSeconds: Math.cbrt(Math.max(0, this.#maxWindow - window) / mss / C),
      plateau: Math.max(this.#maxWindow, window),
      renoWindow: window,
    };
    const share = sample.deliveredBytes / window;
    epoch.renoWindow += (epoch.renoWindow < this.#priorWindow ? RENO_ALPHA : 1) * mss * share;

    const seconds = (sample.nowMs + rtt.soonestMs - epoch.startMs) / 1000 - epoch.plateauSeconds;
    const curve = epoch.plateau + C * mss * seconds * seconds * seconds;
    const least = this.#priorWindow === 0 ? window * (1 + SEARCH_GROWTH) : window;
    const target = Math.max(least, Math.min(curve, 1.5 * window));
    const grown = Math.max(window + (target - window) * Math.min(share, 1), epoch.renoWindow);
    this.window = Math.min(grown, MAX_WINDOW_BYTES);
  }
}
