/** What IP sees of a network device. The real links and the simulator implement it. */
import type { Memory } from "../../storage/types.ts";
import { Gather } from "../wire/gather.ts";

export interface Link extends Disposable {
  /** Descriptors that poll readable when `receive` has work. */
  readonly fds: readonly number[];
  /** Whether a large frame is cheaper for it in one piece of memory: see `FrameLayout`. */
  readonly takesWholeFrames: boolean;
  /** By `FrameLimit`, where the device has limits. Another thread may change them at any time. */
  readonly frameLimits?: Int32Array;
  /** Adds the frames that have arrived to an empty batch, as far as it has room. Never blocks. */
  receive(batch: FrameBatch): void;
  /**
   * Sends every queued frame, finishing checksums and cutting segments as its virtio-net header
   * asks. Returns how many frames were dropped. The memory is free once this returns.
   */
  transmit(queue: FrameQueue): number;
  /** Whether that frame of the last `transmit` was dropped because a queue was full. */
  wasRefused(frame: number): boolean;
  /** How many frames the last `transmit` dropped for an error, and not for want of room. */
  readonly failed?: number;
  /** The memory of the frames that the device has yet to send, or zero if it does not tell. */
  backlogBytes(): number;
  /** Copies a received frame to the other workers, who get it with `FROM_SIBLING`. */
  share(offset: number, length: number): void;
}

/** A frame with its headers must be shorter than `bytes`, and have at most `segments`. */
export const FrameLimit = Object.freeze({ bytes: 0, segments: 1 });

/** The device has checked the TCP checksum, or the frame never left this machine and has none. */
export const CHECKSUM_TRUSTED = 1;
/** Another worker received this frame and has answered it. We only learn from it. */
export const FROM_SIBLING = 2;

/** Received Ethernet frames. They stay valid until the next `Link.receive`. */
export class FrameBatch {
  static readonly MAX_FRAMES = 256;
  /** The largest frame: an IP packet that the device has put together, with its headers. */
  static readonly MAX_FRAME_BYTES = 65_536 + 128;
  static readonly AREA_BYTES = 4 * FrameBatch.MAX_FRAME_BYTES;

  /** Room for the frames' bytes, which the link uses as it likes. */
  readonly area: number;
  /** Three int32 for each frame: offset, length and flags. */
  readonly table: number;
  count = 0;
  /** How many frames the device has dropped since the last batch, for want of room. */
  lost = 0;
  readonly #words: Int32Array;

  constructor(memory: Memory) {
    this.area = memory.allocate(FrameBatch.AREA_BYTES);
    this.table = memory.allocate(FrameBatch.MAX_FRAMES * 12);
    this.#words = memory.words;
  }

  add(offset: number, length: number, flags: number): void {
    const entry = (this.table >> 2) + 3 * this.count++;
    this.#words[entry] = offset;
    this.#words[entry + 1] = length;
    this.#words[entry + 2] = flags;
  }

  offset(frame: number): number {
    return this.#words[(this.table >> 2) + 3 * frame];
  }

  length(frame: number): number {
    return this.#words[(this.table >> 2) + 3 * frame + 1];
  }

  flags(frame: number): number {
    return this.#words[(this.table >> 2) + 3 * frame + 2];
  }
}

/**
 * Frames to send, each a list of pieces in `Memory`. A frame's first piece holds its virtio-net
 * header and all its other headers.
 */
export class FrameQueue {
  static readonly MAX_FRAMES = 64;
  static readonly MAX_PIECES = 2048;
  /** The most that a frame's first piece holds. */
  static readonly HEADER_BYTES = 128;

  /** Two int32 for each piece: offset and length. */
  readonly pieces: number;
  /** An int32 for each frame: the index after its last piece. */
  readonly ends: number;
  count = 0;
  #pieceCount = 0;
  readonly #headers: number;
  readonly #words: Int32Array;

  constructor(memory: Memory) {
    this.pieces = memory.allocate(FrameQueue.MAX_PIECES * 8);
    this.ends = memory.allocate(FrameQueue.MAX_FRAMES * 4);
    this.#headers = memory.allocate(FrameQueue.MAX_FRAMES * FrameQueue.HEADER_BYTES);
    this.#words = memory.words;
  }

  /** Whether one more frame might not fit. */
  get isFull(): boolean {
    return this.count === FrameQueue.MAX_FRAMES ||
      this.#pieceCount + 1 + Gather.MAX_PIECES > FrameQueue.MAX_PIECES;
  }

  /** Where the next frame's headers go. */
  get nextHeader(): number {
    return this.#headers + this.count * FrameQueue.HEADER_BYTES;
  }

  addPiece(offset: number, length: number): void {
    const entry = (this.pieces >> 2) + 2 * this.#pieceCount++;
    this.#words[entry] = offset;
    this.#words[entry + 1] = length;
  }

  /** Adds `length` bytes of `data` from `skip` on. */
  addSlice(data: Gather, skip: number, length: number): void {
    for (let i = 0; length > 0 && i < data.count; i++) {
      const taken = Math.min(data.lengths[i] - skip, length);
      if (taken > 0) {
        this.addPiece(data.offsets[i] + skip, taken);
        length -= taken;
        skip = 0;
      } else {
        skip -= data.lengths[i];
      }
    }
    if (length > 0) throw new RangeError(`A frame runs ${length} bytes past its gather list`);
  }

  endFrame(): void {
    this.#words[(this.ends >> 2) + this.count++] = this.#pieceCount;
  }

  /** The index of a frame's first piece. With `count`, the number of pieces. */
  firstPiece(frame: number): number {
    return frame === 0 ? 0 : this.#words[(this.ends >> 2) + frame - 1];
  }

  clear(): void {
    this.count = 0;
    this.#pieceCount = 0;
  }
}
