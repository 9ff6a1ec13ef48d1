/**
 * How much goes at once. A frame costs the same whatever its size, so bursts are as large as the
 * path has shown that it can take: a share of its round trip, which is how queues are sized.
 */
import type { SendState } from "./send_state.ts";

/** A burst is what the pace sends in a share of a round trip, within these times. */
const MIN_BURST_MS = 1;
const MAX_BURST_MS = 8;

/** What congestion control says of bursts. */
export interface BurstLimits {
  /** How long a burst may take at the pace, and how large it may be however slow the pace. */
  readonly burstMs: number;
  readonly minBurstBytes: number;
}

export function burstBytes(bytesPerMs: number, limits: BurstLimits): number {
  const burstMs = Math.max(MIN_BURST_MS, Math.min(limits.burstMs, MAX_BURST_MS));
  return Math.max(limits.minBurstBytes, bytesPerMs * burstMs);
}

/** CUBIC's `burstMs`. It is shorter once a queue has `overflowed`. */
export function lossBasedBurstMs({ rtt }: SendState, overflowed: boolean): number {
  return overflowed ? rtt.minimumMs / 8 : rtt.smoothedMs / 4;
}

/**
 * The room in the window that bytes at hand wait for. Half of it lies idle on average, so it is a
 * small share of the window, and a smaller one of the peer's, which no queue makes up for.
 */
export function sendMark({ mss, largestWindow }: SendState, window: number, burst: number): number {
  const bytes = Math.min(burst, window / 4, largestWindow / 16);
  return Math.max(1, Math.floor(bytes / mss)) * mss;
}
