import { ALIGNMENT_BYTES } from "./queue/types.ts";

/** Each holds for one worker. */
export interface StorageLimits {
  /** Buffers in the pool, and so the most reads in flight. */
  readonly buffers: number;
  /** The size of a buffer, and so of the largest read: a multiple of 4 KiB, 32 KiB or more. */
  readonly bufferBytes: number;
  /** The most reads in flight on one disk. No disk gets more than its share of the buffers. */
  readonly windowReads: number;
  /** The most files of a directory that stay open between requests. 0 keeps none. */
  readonly idleFiles: number;
  /** How long such a file stays open, to the nearest second. */
  readonly idleFileMs: number;
  /** The most names that wait for a thread to look them up. */
  readonly waitingLookups: number;
}

export const DEFAULT_STORAGE_LIMITS: StorageLimits = Object.freeze({
  buffers: 64,
  bufferBytes: 320 * 1024,
  windowReads: 128,
  idleFiles: 16_384,
  idleFileMs: 8000,
  waitingLookups: 16_384,
});

const MIN_BUFFER_BYTES = 32 * 1024;
/** The largest region that io_uring registers. */
export const MAX_POOL_BYTES = 1 << 30;

/** Fills in the defaults, and throws a RangeError that names a limit which cannot work. */
export function resolveStorageLimits(given: Partial<StorageLimits> = {}): StorageLimits {
  const limits = { ...DEFAULT_STORAGE_LIMITS };
  for (const name of Object.keys(limits) as (keyof StorageLimits)[]) {
    const value = limits[name] = given[name] ?? limits[name];
    const least = name === "idleFiles" ? 0 : name === "bufferBytes" ? MIN_BUFFER_BYTES : 1;
    if (!Number.isSafeInteger(value) || value < least) {
      throw new RangeError(`${name} must be a whole number from ${least} up, but is ${value}`);
    }
  }
  const { buffers, bufferBytes } = limits;
  if (bufferBytes % ALIGNMENT_BYTES !== 0) {
    throw new RangeError(`bufferBytes must be a multiple of 4096, but is ${bufferBytes}`);
  }
  if (buffers * bufferBytes > MAX_POOL_BYTES) {
    throw new RangeError(`The pool must fit in 1 GiB, but is ${buffers} x ${bufferBytes} bytes`);
  }
  return limits;
}
