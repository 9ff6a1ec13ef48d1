/**
 * The disk queue: open, read, write, flush, sync and consume. A request completes once, however
 * many commands it was split into and in whatever order they finish.
 */
import type { DiskWindow, ReadListener } from "../types.ts";

/** Offsets, buffers and the lengths of writes are multiples of this, on every kind of disk. */
export const ALIGNMENT_BYTES = 4096;
/** The kernel splits reads of files and block devices itself. */
export const FILE_TRANSFER_BYTES: number = 1 << 28;

export type QueueKind = "nvme" | "uring" | "threads";
export type QueueChoice = QueueKind | "auto";

/** Takes one line for the operator. */
export type Log = (line: string) => void;

/** A disk that the main thread has opened. It can be cloned to a worker. */
export interface DiskHandle {
  /** As the user gave it. */
  readonly path: string;
  /** The file or block device, also where `path` or `fd` is a namespace's `/dev/ng` twin. */
  readonly blockPath: string;
  readonly fd: number;
  readonly sizeBytes: number;
  /** The logical block size, at most `ALIGNMENT_BYTES`. */
  readonly blockBytes: number;
  /** The most that one command moves: a multiple of `ALIGNMENT_BYTES`. */
  readonly transferBytes: number;
  /** No command crosses a multiple of this, itself a multiple of `ALIGNMENT_BYTES`. 0 is none. */
  readonly boundaryBytes?: number;
  /** The NVMe namespace that `fd` passes commands to, or 0 for a file or block device. */
  readonly namespaceId: number;
}

export interface Disk extends DiskWindow {
  readonly path: string;
  readonly sizeBytes: number;
  readonly blockBytes: number;
  /** One line on the request that failed last. Read it in the listener. */
  readonly lastError: string;
}

export interface WriteListener {
  /** Ends a write or a flush. A write survives a power cut only after a later flush has ended. */
  onWritten(ok: boolean): void;
}

/**
 * Buffers are offsets in the queue's arena. `disk.full` must be false for each new request.
 * Listeners are called from `consume` only, and may queue more. Disposal waits for the commands in
 * flight and calls no listener.
 */
export interface DiskQueue extends Disposable {
  /** Polls readable when `consume` has work. */
  readonly fd: number;
  /** Gives the disk the next index and a window of its own. The handle's descriptor is borrowed. */
  open(handle: DiskHandle): Disk;
  /** `length` may be any size above 0; the disk may fill the buffer up to the next alignment. */
  read(disk: Disk, offset: number, length: number, buffer: number, listener: ReadListener): void;
  write(disk: Disk, offset: number, length: number, buffer: number, listener: WriteListener): void;
  /** Makes durable every write that has ended. */
  flush(disk: Disk, listener: WriteListener): void;
  /** Rings the doorbell for everything queued. Costs nothing if nothing is. */
  sync(): void;
  /** Calls the listeners of finished requests. Returns 0 if nothing had happened. */
  consume(): number;
  /** For tools: syncs, then resolves once `consume` may have work. The event loop stays free. */
  ready(): Promise<void>;
}
