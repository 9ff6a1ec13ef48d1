import type { SendState } from "./send_state.ts";

/** The payload of a frame that the link cuts into segments. */
export const MAX_FRAME_BYTES = 64_940;
export const SMALL_FRAME_BYTES = 4096;
/** Twice the buffer that a Linux socket starts with. */
const NARROW_WINDOW_BYTES = 256 * 1024;
/** Only a peer on this machine gets our frames uncut, and it is never further away than this. */
const NEAR_RTT_MS = 4;
/** A peer that reads promptly has widened its window before it is filled this often. */
export const FILLS = 6;
export const TRIAL_BYTES = 2 << 20;

/**
 * Frames are as large as they can be, but for one trial with a near peer whose window stays narrow.
 *
 * Linux widens a window only by what its buffer has free when a frame arrives, so frames that each
 * take half of that buffer keep it narrow. If the peer also reads late, a response then takes several
 * rounds, and a read for each, for as long as the connection lasts. Small frames let the window open.
 */
export class FrameSize {
  #fills = 0;
  #trialEnd = 0;

  /** The most payload in each frame of a transmission of new bytes that ends at `end`. */
  next({ largestWindow, windowEdge, rtt }: SendState, end: number): number {
    if (largestWindow >= NARROW_WINDOW_BYTES || rtt.minimumMs > NEAR_RTT_MS) return MAX_FRAME_BYTES;
    const fills = windowEdge - end < largestWindow / 4;
    if (fills && this.#fills < FILLS && ++this.#fills === FILLS) this.#trialEnd = end + TRIAL_BYTES;
    return end < this.#trialEnd ? SMALL_FRAME_BYTES : MAX_FRAME_BYTES;
  }
}
