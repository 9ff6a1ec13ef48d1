/** A worker's storage, opened from the plan that `prepare.ts` made. */
import type { Arena } from "../ffi/arena.ts";
import { DIRECTORY_ARENA_BYTES, DirectoryCatalogue } from "./directory/catalogue.ts";
import type { DirectoryPlan } from "./directory/prepare.ts";
import type { StorageLimits } from "./limits.ts";
import { createQueue, QUEUE_ARENA_BYTES } from "./queue/create.ts";
import { Pool, type PoolOrder } from "./queue/pool.ts";
import type { DiskHandle, Log, QueueKind } from "./queue/types.ts";
import type { Storage } from "./types.ts";
import { VolumeCatalogue, type VolumePlan } from "./volume/catalogue.ts";
import { WithholdingCatalogue } from "./withheld/catalogue.ts";
import type { WithheldPlan } from "./withheld/plan.ts";

const HUGE_PAGE_BYTES = 2 << 20;
const LARGE_BUFFER_BYTES = 1 << 20;

export type SourcePlan =
  & { readonly queue: QueueKind; readonly poolOrder: PoolOrder }
  & (
    | { readonly directory: DirectoryPlan }
    | { readonly volume: VolumePlan; readonly disks: readonly DiskHandle[] }
  );

export interface StorageOptions {
  readonly limits: StorageLimits;
  /** Descriptors that the process's sockets may need. Idle files leave that many free. */
  readonly socketDescriptors?: number;
  /** For a directory only. */
  readonly withheld?: WithheldPlan | null;
  readonly log?: Log;
}

/** A quarter of the memory for reading ahead is left for the smaller reads. */
function largeBuffers({ readAheadMemoryBytes }: StorageLimits): number {
  return Math.floor(readAheadMemoryBytes * 3 / 4 / LARGE_BUFFER_BYTES);
}

/** The most that `openStorage` takes from the arena, with room to align the pools. */
export function storageArenaBytes(limits: StorageLimits): number {
  const pools = limits.buffers * limits.bufferSizeBytes + largeBuffers(limits) * LARGE_BUFFER_BYTES;
  return pools + 4 * HUGE_PAGE_BYTES + QUEUE_ARENA_BYTES + DIRECTORY_ARENA_BYTES;
}

/** Dispose of the storage before the arena. That waits for the reads in flight. */
export function openStorage(plan: SourcePlan, arena: Arena, options: StorageOptions): Storage {
  const { limits, socketDescriptors = 0, log = () => {} } = options;
  const bytes = limits.buffers * limits.bufferSizeBytes;
  const offset = arena.allocateHuge(bytes);
  const large = largeBuffers(limits);
  // It is not registered with the queue, since that would make all of it resident.
  const largeOffset = large > 0 ? arena.allocateHuge(large * LARGE_BUFFER_BYTES) : 0;
  // A disk that stops answering keeps a buffer for each place in its window.
  const disks = "volume" in plan ? plan.disks.length : 1;
  const share = Math.max(1, Math.floor(limits.buffers / disks));
  using stack = new DisposableStack();
  const queue = stack.use(createQueue(plan.queue, arena, {
    buffers: { offset, bytes },
    windowRequests: Math.min(limits.readsPerDisk, share),
    log,
  }));
  const catalogue = stack.use(
    "volume" in plan
      ? new VolumeCatalogue(plan.volume, queue, plan.disks.map((handle) => queue.open(handle)))
      : new DirectoryCatalogue(plan.directory, arena, queue, { ...limits, socketDescriptors, log }),
  );
  const owned = stack.move();
  return {
    pool: new Pool(offset, limits.buffers, limits.bufferSizeBytes, plan.poolOrder),
    largePool: new Pool(largeOffset, large, LARGE_BUFFER_BYTES),
    catalogue: options.withheld ? new WithholdingCatalogue(catalogue, options.withheld) : catalogue,
    fd: queue.fd,
    sync: () => queue.sync(),
    consume: () => queue.consume(),
    [Symbol.dispose]: () => owned.dispose(),
  };
}
