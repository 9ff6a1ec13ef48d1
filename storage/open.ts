/** A source is prepared once, on the main thread. Each worker opens its storage from the plan. */
import type { Arena } from "../ffi/arena.ts";
import { readVariable } from "../ffi/environment.ts";
import { describeErrno, system } from "../ffi/system.ts";
import { chooseFileQueue, createQueue, QUEUE_ARENA_BYTES } from "./queue/create.ts";
import {
  DIRECTORY_ARENA_BYTES,
  DirectoryCatalogue,
  type DirectoryPlan,
} from "./directory/catalogue.ts";
import { listDirectory } from "./directory/list.ts";
import { openRoot } from "./directory/prepare.ts";
import { openDisks } from "./queue/disks.ts";
import { resolveStorageLimits, type StorageLimits } from "./limits.ts";
import { Pool, type PoolOrder } from "./queue/pool.ts";
import type { DiskHandle, Log, QueueChoice, QueueKind } from "./queue/types.ts";
import type { Listing, Storage } from "./types.ts";
import { VolumeCatalogue, type VolumePlan } from "./volume/catalogue.ts";

export { DEFAULT_STORAGE_LIMITS, type StorageLimits } from "./limits.ts";

const DEFAULT_LIST_FILES = 10_000;
const HUGE_PAGE_BYTES = 2 << 20;

export interface SourceOptions {
  /** One directory, or the member disks of one volume. */
  readonly sources: readonly string[];
  readonly disk: QueueChoice;
  readonly log: Log;
}

export type SourcePlan =
  & { readonly queue: QueueKind; readonly poolOrder: PoolOrder }
  & (
    | { readonly directory: DirectoryPlan }
    | { readonly volume: VolumePlan; readonly disks: readonly DiskHandle[] }
  );

/** Dispose of it after every storage that was opened from its plan. */
export interface Source extends AsyncDisposable {
  readonly plan: SourcePlan;
  /** Only the names that `wanted` accepts count towards the limit. */
  list(limit?: number, wanted?: (name: string) => boolean): Promise<Listing>;
}

export interface StorageOptions {
  readonly limits?: Partial<StorageLimits>;
  /** Descriptors that the process's sockets may need. Idle files leave that many free. */
  readonly socketDescriptors?: number;
  readonly log?: Log;
}

export async function prepareSource(options: SourceOptions): Promise<Source> {
  const { disk, log } = options;
  const sources = (await Promise.all(options.sources.map(splitVolume))).flat();
  if (sources.length === 0) throw new Error("Cannot serve nothing: name a directory or a volume");
  const poolOrder = readPoolOrder();
  const kinds = await Promise.all(sources.map(isDirectory));
  const directory = sources.find((_, index) => kinds[index]);
  if (directory !== undefined && sources.length > 1) {
    throw new Error(
      `Cannot serve ${directory} with other sources: give one directory, or the disks of one volume`,
    );
  }
  if (directory === undefined) return await prepareVolume({ sources, disk, log }, poolOrder);
  using stack = new DisposableStack();
  const root = stack.adopt(openRoot(directory), ({ fd }) => void system().ps_close(fd));
  const queue = chooseFileQueue(disk, "the source is a directory", log);
  const owned = stack.move();
  return {
    plan: { queue, poolOrder, directory: root },
    list: (limit = DEFAULT_LIST_FILES, wanted) => listDirectory(root.path, limit, wanted),
    [Symbol.asyncDispose]: () => Promise.resolve(owned.dispose()),
  };
}

async function prepareVolume(
  { sources, disk, log }: SourceOptions,
  poolOrder: PoolOrder,
): Promise<Source> {
  // Workers import this file too, and need none of that code.
  const { VolumeFollower } = await import("./volume/follower.ts");
  await using stack = new AsyncDisposableStack();
  const disks = stack.use(openDisks(sources, { disk, log }));
  const follower = stack.use(await VolumeFollower.open(disks, log));
  const owned = stack.move();
  return {
    plan: { queue: disks.kind, poolOrder, volume: follower.plan, disks: disks.handles },
    list: (limit = DEFAULT_LIST_FILES, wanted?: (name: string) => boolean) =>
      follower.list(limit, wanted),
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

/** The most that `openStorage` takes from the arena, with room to align the pool. */
export function storageArenaBytes(limits?: Partial<StorageLimits>): number {
  const { buffers, bufferBytes } = resolveStorageLimits(limits);
  return buffers * bufferBytes + 2 * HUGE_PAGE_BYTES + QUEUE_ARENA_BYTES + DIRECTORY_ARENA_BYTES;
}

/** Dispose of the storage before the arena. That waits for the reads in flight. */
export function openStorage(plan: SourcePlan, arena: Arena, options: StorageOptions = {}): Storage {
  const { socketDescriptors = 0, log = () => {} } = options;
  const limits = resolveStorageLimits(options.limits);
  const bytes = limits.buffers * limits.bufferBytes;
  const offset = arena.allocateHuge(bytes);
  // A disk that stops answering keeps a buffer for each place in its window.
  const disks = "volume" in plan ? plan.disks.length : 1;
  const share = Math.max(1, Math.floor(limits.buffers / disks));
  using stack = new DisposableStack();
  const queue = stack.use(createQueue(plan.queue, arena, {
    buffers: { offset, bytes },
    windowRequests: Math.min(limits.windowReads, share),
    log,
  }));
  const catalogue = stack.use(
    "volume" in plan
      ? new VolumeCatalogue(plan.volume, queue, plan.disks.map((handle) => queue.open(handle)))
      : new DirectoryCatalogue(plan.directory, arena, queue, { ...limits, socketDescriptors, log }),
  );
  const owned = stack.move();
  return {
    pool: new Pool(offset, limits.buffers, limits.bufferBytes, plan.poolOrder),
    catalogue,
    fd: queue.fd,
    sync: () => queue.sync(),
    consume: () => queue.consume(),
    [Symbol.dispose]: () => owned.dispose(),
  };
}

/** A volume may be given as the `volume` command takes it, with commas between its disks. */
async function splitVolume(source: string): Promise<string[]> {
  return await Deno.stat(source).then(() => [source], () => source.split(","));
}

async function isDirectory(path: string): Promise<boolean> {
  try {
    return (await Deno.stat(path)).isDirectory;
  } catch (cause) {
    const errno = /os error (\d+)/.exec((cause as Error).message)?.[1];
    if (errno === undefined) throw cause;
    throw new Error(`Cannot serve ${path}: ${describeErrno(Number(errno))}`, { cause });
  }
}

function readPoolOrder(): PoolOrder {
  const variable = "PENSTOCK_POOL";
  const order = readVariable(variable) ?? "lifo";
  if (order === "lifo" || order === "fifo") return order;
  throw new Error(`${variable} must be lifo or fifo, but is ${JSON.stringify(order)}`);
}
