import type { AckSample } from "./ack_sample.ts";
import type { BurstLimits } from "./bursts.ts";

export type CongestionName = "cubic" | "bbr";

/** `loss` and `ecn` start a gradual reduction; `timeout` means that everything is taken for lost. */
export type CongestionSignal = "loss" | "ecn" | "timeout";

/** No window grows past this. It is 1.3 Gb/s at 100 ms. */
export const MAX_WINDOW_BYTES = 16 << 20;

/** RFC 6928. */
export function initialWindow(mss: number): number {
  return Math.min(10 * mss, Math.max(2 * mss, 14_600));
}

/** Congestion control, in bytes. It reads the connection's `SendState` and changes nothing there. */
export interface CongestionControl extends BurstLimits {
  readonly window: number;
  readonly pacingBytesPerMs: number;
  /** Called for each ACK, after any `onCongestion` or `onRecovered` that it causes. */
  onAck(sample: AckSample): void;
  /** `first` is false for a timeout during an episode that has already had its signal. */
  onCongestion(signal: CongestionSignal, first: boolean): void;
  /** The episode is over. If it was `spurious`, nothing had been lost. */
  onRecovered(spurious: boolean): void;
  /** Sending starts again after `idleMs` with nothing outstanding. */
  onRestart(idleMs: number, nowMs: number): void;
}
