/** The bounds of one worker's storage. */
export interface StorageLimits {
  readonly buffers: number;
  readonly bufferSizeBytes: number;
  readonly readAheadMemoryBytes: number;
  readonly readsPerDisk: number;
  readonly idleFiles: number;
  readonly idleFileTimeoutMs: number;
  readonly waitingLookups: number;
  readonly mountTimeoutMs: number;
}

/** The largest region that io_uring registers. */
export const MAX_POOL_BYTES = 1 << 30;
