/** What the protocol code sees of storage. The simulator implements the same interfaces. */

/** The memory that buffers, frames and records live in, addressed by offset. */
export interface Memory {
  readonly bytes: Uint8Array;
  readonly view: DataView;
  /** The same memory by `offset >> 2`. */
  readonly words: Int32Array;
  /** Reserves a zeroed region for good, and returns its offset. For start-up only. */
  allocate(bytes: number, alignment?: number): number;
}

/** Equal buffers for reads, each aligned to 4,096 bytes and named by its offset in `Memory`. */
export interface BufferPool {
  /** The size of each buffer: a multiple of 4,096, and 32 KiB or more. */
  readonly bufferBytes: number;
  readonly capacity: number;
  readonly available: number;
  /** Takes a buffer. `available` must be above zero. */
  take(): number;
  give(buffer: number): void;
}

/** One disk's bound on reads in flight. It frees a place before it calls `onRead`. */
export interface DiskWindow {
  /** Small and dense: 0 for the first disk of a source, 1 for the next. */
  readonly index: number;
  /** How many more reads it takes. */
  readonly room: number;
  readonly full: boolean;
  /** Whether the read that ended last failed because a remote mount did not answer. */
  readonly timedOut?: boolean;
}

export interface ReadListener {
  /** `ok` means that every byte asked for is in the buffer. Either way the disk is done with it. */
  onRead(ok: boolean): void;
}

export const IDENTITY_WORDS = 6;

/** One version of a file. It stays readable while retained, even if replaced or removed. */
export interface OpenFile {
  readonly size: number;
  /** Milliseconds since 1970. */
  readonly modifiedMs: number;
  /**
   * Changes with the content, and is the same for a copy on another machine. Other files may share
   * it, so it is no key. Made of characters that may stand inside an ETag.
   */
  readonly version: string;
  readonly disk: DiskWindow;
  /**
   * Queues a read of `length` bytes at `offset`, a multiple of 4,096, to `buffer`. The disk may
   * write up to the next multiple of 4,096. `disk.full` must be false. The listener is called once,
   * from `Storage.consume` and never from this call, however many commands or retries it took.
   */
  read(offset: number, length: number, buffer: number, listener: ReadListener): void;
  /** Whether it was written to since it was opened. Absent where files cannot change in place. */
  rewritten?(): boolean;
  /**
   * Writes `IDENTITY_WORDS` words, the same at every call and in every worker. With `size` and
   * `modifiedMs` they match no other file or version of this source, ever. A file that cannot
   * promise that returns false, and stays out of the hot tier.
   */
  identify?(into: Int32Array): boolean;
  retain(): void;
  release(): void;
}

/**
 * Why a name gave no file. `busy`: a limit on descriptors or lookups was reached. `timeout`: a remote
 * mount did not answer.
 */
export type OpenFailure = "missing" | "directory" | "forbidden" | "busy" | "timeout" | "failed";

export interface OpenListener {
  /** The listener owns one reference, and must release it. */
  onOpen(file: OpenFile): void;
  onOpenFailed(failure: OpenFailure): void;
}

export interface Catalogue {
  /**
   * Looks up a decoded, relative name such as `show/1.ts`; the empty name is the root. It never
   * blocks: the listener is called once, from this call or from a later `Storage.consume`.
   */
  open(name: string, listener: OpenListener): void;
}

/** One worker's storage, as the loop drives it. */
export interface Storage extends Disposable {
  readonly pool: BufferPool;
  /** Larger buffers, for reading ahead. It may have none. */
  readonly largePool: BufferPool;
  readonly catalogue: Catalogue;
  /** Polls readable when `consume` has work. */
  readonly fd: number;
  /** Rings the doorbell for everything queued. Costs nothing if nothing is. */
  sync(): void;
  /** Calls the listeners of finished requests, and returns how many there were. */
  consume(): number;
}

export interface ListedFile {
  readonly name: string;
  readonly size: number;
  readonly modifiedMs: number;
}

/** Some of a source's files, by name. `truncated` says that there may be more. */
export interface Listing {
  readonly files: readonly ListedFile[];
  readonly truncated: boolean;
}
