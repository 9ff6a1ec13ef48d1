/**
 * How many bytes a kernel socket will take without a short write, whose remainder would have to be
 * read from disk again. A write stops at the first of two bounds: the send buffer, which counts the
 * kernel's bookkeeping as well as the bytes, and TCP_NOTSENT_LOWAT. The kernel only drains the
 * queue, so a measurement stays safe until we write.
 */
import type { SocketContext } from "./context.ts";

/** The part of the free send buffer that holds payload when segments are large. */
const PAYLOAD_SHARE = 0.9;
const MIN_PAYLOAD_SHARE = 0.25;
/** Stands in for the send buffer where a sandbox does not report it. */
const ASSUMED_BUFFER_BYTES = 128 << 10;

export class SendRoom {
  /** What the kernel will take, at least. */
  bytes = 0;
  /** Whether the kernel owes an EPOLLOUT event. */
  full = false;
  readonly #context: SocketContext;
  readonly #fd: number;
  #share = PAYLOAD_SHARE;

  constructor(context: SocketContext, fd: number) {
    this.#context = context;
    this.#fd = fd;
  }

  /**
   * How much of `wanted` is worth a read, when `promised` bytes will be written first. After a zero
   * either the socket is `full`, or the question is worth asking again once those are written.
   */
  offer(wanted: number, promised: number): number {
    if (this.bytes - promised >= wanted) return wanted;
    if (this.full) return 0;
    const { arena, scratch, limits, calls } = this.#context;
    const known = calls.ps_kernel_send_queue(arena.pointer, this.#fd, scratch) === 0;
    const word = scratch >> 2;
    const bufferBytes = known ? arena.words[word] : ASSUMED_BUFFER_BYTES;
    this.bytes = known
      ? this.#within(
        bufferBytes - arena.words[word + 1],
        limits.socketUnsentSizeBytes - arena.words[word + 2],
      )
      : 0;
    if (this.bytes - promised < Math.min(wanted, limits.socketUnsentSizeBytes >> 2)) {
      if (promised > 0) return 0;
      // Being found full is also what makes the kernel grow the send buffer.
      this.full = calls.ps_kernel_writable(this.#fd) === 0;
      if (this.full) return 0;
      // What the kernel means by writable. A small buffer never reaches the mark above.
      this.bytes = Math.max(
        this.bytes,
        this.#within(bufferBytes / 3, limits.socketUnsentSizeBytes / 2),
      );
    }
    return Math.min(wanted, this.bytes - promised);
  }

  onWritten(bytes: number): void {
    this.bytes = Math.max(0, this.bytes - bytes);
  }

  /** A client with a small window gets small segments, which take more bookkeeping per byte. */
  onShortWrite(): void {
    this.bytes = 0;
    this.#share = Math.max(MIN_PAYLOAD_SHARE, this.#share * 0.7);
  }

  #within(freeBufferBytes: number, freeUnsentBytes: number): number {
    return Math.max(0, Math.min(freeBufferBytes * this.#share, freeUnsentBytes)) | 0;
  }
}
