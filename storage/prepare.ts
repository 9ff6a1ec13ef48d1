/** A source is prepared once, on the main thread. Each worker opens its storage from the plan. */
import { readVariable } from "../ffi/environment.ts";
import { describeErrno } from "../ffi/system.ts";
import { Lister } from "./directory/list.ts";
import { closeRoot, openRoot } from "./directory/prepare.ts";
import type { SourcePlan } from "./open.ts";
import { chooseFileQueue } from "./queue/create.ts";
import { openDisks } from "./queue/disks.ts";
import type { PoolOrder } from "./queue/pool.ts";
import type { Log, QueueChoice } from "./queue/types.ts";
import type { Listing } from "./types.ts";

const DEFAULT_LIST_FILES = 10_000;

export interface SourceOptions {
  /** One directory, or the member disks of one volume. */
  readonly source: readonly string[];
  /** Further directories that a directory's links may lead to. */
  readonly linkRoot?: readonly string[];
  readonly disk: QueueChoice;
  /** The process will give up its privileges, and must still be able to read. */
  readonly dropsPrivileges?: boolean;
  readonly log: Log;
}

/** Dispose of it after every storage that was opened from its plan. */
export interface Source extends AsyncDisposable {
  readonly plan: SourcePlan;
  /**
   * Only the names that `wanted` accepts count towards the limit. A directory is searched for
   * dotted ones only with `dotfiles`.
   */
  list(limit?: number, wanted?: (name: string) => boolean, dotfiles?: boolean): Promise<Listing>;
}

export async function prepareSource(options: SourceOptions): Promise<Source> {
  const { disk, log } = options;
  const sources = (await Promise.all(options.source.map(splitVolume))).flat();
  if (sources.length === 0) throw new Error("Cannot serve nothing: name a directory or a volume");
  const poolOrder = readPoolOrder();
  const kinds = await Promise.all(sources.map(isDirectory));
  const directory = sources.find((_, index) => kinds[index]);
  if (directory !== undefined && sources.length > 1) {
    throw new Error(
      `Cannot serve ${directory} with other sources: give one directory, or the disks of one volume`,
    );
  }
  if (directory === undefined) {
    return await prepareVolume({ ...options, source: sources }, poolOrder);
  }
  await using stack = new AsyncDisposableStack();
  const root = stack.adopt(openRoot(directory, options.linkRoot), closeRoot);
  const queue = chooseFileQueue(disk, "the source is a directory", log);
  const owned = stack.move();
  let lister: Lister | undefined;
  return {
    plan: { queue, poolOrder, directory: root },
    list: async (limit = DEFAULT_LIST_FILES, wanted, dotfiles) => {
      if (owned.disposed) throw new Error(`Cannot list ${directory}: it is closed`);
      return await (lister ??= owned.use(new Lister(root))).list(limit, wanted, dotfiles);
    },
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

async function prepareVolume(
  { source: sources, disk, dropsPrivileges, log }: SourceOptions,
  poolOrder: PoolOrder,
): Promise<Source> {
  // A server of a directory needs none of that code.
  const { VolumeFollower } = await import("./volume/follower.ts");
  await using stack = new AsyncDisposableStack();
  const disks = stack.use(openDisks(sources, { disk, dropsPrivileges, log }));
  const follower = stack.use(await VolumeFollower.open(disks, log));
  const owned = stack.move();
  return {
    plan: { queue: disks.kind, poolOrder, volume: follower.plan, disks: disks.handles },
    list: (limit = DEFAULT_LIST_FILES, wanted?: (name: string) => boolean) =>
      follower.list(limit, wanted),
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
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
