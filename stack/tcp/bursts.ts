/**
 * How much goes at once. A frame costs the same whatever its size, so bursts are as large as the
 * path has shown that it can take: a share of its round trip, which is how queues are sized.
 */
import type { SendState } from "./send_state.ts";

/** A burst is what the pace sends in a share of a round trip, within these times. */
const MIN_BURST_MS = 1;
const MAX_BURST_MS = 16;
/** A burst is longer than this only to fill a frame. */
const LONG_BURST_MS = 4;
/** No more than one frame gathers while ACKs wait. */
export const MAX_GATHERED_BYTES = 56 * 1024;

/** What congestion control says of bursts. */
export interface BurstLimits {
  /** How long a burst may take at the pace, and how large it may be however slow the pace. */
  readonly burstMs: number;
  readonly minBurstBytes: number;
}

export function burstBytes(bytesPerMs: number, limits: BurstLimits): number {
  const burstMs = Math.max(MIN_BURST_MS, Math.min(limits.burstMs, MAX_BURST_MS));
  const bytes = Math.min(
    bytesPerMs * burstMs,
    Math.max(MAX_GATHERED_BYTES, bytesPerMs * LONG_BURST_MS),
  );
  return Math.max(limits.minBurstBytes, bytes);
}

/**
 * How many milliseconds of data the path has shown that it takes at once: half of the queue that
 * stands in it. Where none does, as behind a policer, it is a small share of the round trip.
 */
export function toleratedMs({ rtt: { measured, smoothedMs, minimumMs } }: SendState): number {
  if (!measured) return 0;
  return Math.min(minimumMs / 16 + (smoothedMs - minimumMs) / 2, smoothedMs / 5, MAX_BURST_MS);
}

/** CUBIC's `burstMs`. Until a queue has `overflowed`, a path gets the benefit of the doubt. */
export function lossBasedBurstMs(state: SendState, overflowed: boolean): number {
  return overflowed ? toleratedMs(state) : state.rtt.smoothedMs / 4;
}

/**
 * The room in the window that bytes at hand wait for. A burst's ACKs come back together and make
 * room for the next, so little of it lies idle. With fewer than three bursts in flight, losses
 * and delayed ACKs would stall the flow. The peer's window gets a smaller share, since it
 * does not grow to make up for what does.
 */
export function sendMark({ mss, largestWindow }: SendState, window: number, burst: number): number {
  const bytes = Math.min(burst, window / 4, largestWindow / 16);
  return Math.max(1, Math.floor(bytes / mss)) * mss;
}
