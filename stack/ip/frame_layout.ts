const PAGE_BYTES = 4096;
/** With Linux's own fields, this much still fits an allocation of half a page. */
const MAX_PAGED_HEAD_BYTES = 1600;
/** A whole frame takes 64 KiB of the kernel's memory, so a smaller one would waste too much. */
const MIN_WHOLE_BYTES = 48 * 1024;
/** After a drop, this many large frames go in pages: about 4 GB. */
export const FRAMES_AFTER_DROP = 65_536;

/**
 * Chooses each frame's `hdr_len`. Linux keeps that much of a frame in one allocation, its head, and
 * the rest in pages. A frame that is all head costs one allocation and one copy, not several.
 */
export class FrameLayout {
  readonly #takesWholeFrames: boolean;
  #pagedFramesLeft = 0;

  constructor(takesWholeFrames: boolean) {
    this.#takesWholeFrames = takesWholeFrames;
  }

  headBytes(headerBytes: number, payloadBytes: number): number {
    if (this.#takesWholeFrames && payloadBytes >= MIN_WHOLE_BYTES) {
      if (this.#pagedFramesLeft === 0) return headerBytes + payloadBytes;
      this.#pagedFramesLeft--;
    }
    // Reads are whole blocks, so headers and TLS framing would take a last page that is nearly
    // empty, and a receiver on this machine would narrow its window for the waste.
    const bytes = headerBytes + payloadBytes % PAGE_BYTES;
    return bytes <= MAX_PAGED_HEAD_BYTES ? bytes : headerBytes;
  }

  /** The link refused a frame. Its error is the same for a full queue as for fragmented memory. */
  onDrop(): void {
    this.#pagedFramesLeft = FRAMES_AFTER_DROP;
  }
}
