/** Opens a volume's disks, and reads a commit in such a way that no writer reuses its blocks. */
import { openDisks } from "../queue/disks.ts";
import type { DiskHandle, Log, QueueKind } from "../queue/types.ts";
import { type Device, QueueDevices } from "./device.ts";
import { VolumeError } from "./errors.ts";
import { MAX_MEMBERS } from "./format.ts";
import { IndexLoader, type Snapshot } from "./loader.ts";
import { END, Mode, Region, VolumeLocks } from "./locks.ts";
import { readState } from "./members.ts";
import { sleep } from "./pace.ts";

/** How often a reader starts again because a writer replaced the index while it was read. */
const MAX_ATTEMPTS = 100;
export const LOCK_RETRY_MS = 10;

/** The path of a volume's one disk, or the paths of its members in any order. */
export type VolumeDisks = string | readonly string[];

/** What every operation on a volume takes. */
export interface VolumeOptions {
  /** How the disks are driven. The default, `auto`, takes the first that works. */
  readonly disk?: "auto" | "nvme" | "uring" | "threads";
  /** Takes notices, a line each, such as a file that was skipped. By default they are dropped. */
  readonly log?: (line: string) => void;
}

export interface Access extends Disposable {
  readonly handles: readonly DiskHandle[];
  readonly devices: readonly Device[];
  readonly locks: VolumeLocks;
  readonly loader: IndexLoader;
}

export function pathsOf(disks: VolumeDisks): readonly string[] {
  const paths = typeof disks === "string" ? [disks] : disks;
  if (paths.length < 1 || paths.length > MAX_MEMBERS) {
    throw new VolumeError("invalid", `A volume has 1 to ${MAX_MEMBERS} disks, not ${paths.length}`);
  }
  return paths;
}

/** Builds on disks that are open already, and that stay their opener's to close. */
export function accessOpened(
  { kind, handles }: { kind: QueueKind; handles: readonly DiskHandle[] },
  writable: boolean,
  resources: DisposableStack = new DisposableStack(),
): Access {
  using owned = resources;
  const locks = owned.use(new VolumeLocks(handles, writable));
  locks.share(Region.users);
  const { devices } = owned.use(new QueueDevices(kind, handles));
  const loader = owned.use(new IndexLoader());
  const kept = owned.move();
  return { handles, devices, locks, loader, [Symbol.dispose]: () => kept.dispose() };
}

export function access(disks: VolumeDisks, writable: boolean, options: VolumeOptions): Access {
  const { disk = "auto" } = options;
  const resources = new DisposableStack();
  try {
    const opened = resources.use(openDisks(pathsOf(disks), { disk, writable }));
    return accessOpened(opened, writable, resources);
  } catch (cause) {
    if (cause instanceof VolumeError) throw cause;
    throw new VolumeError("io", (cause as Error).message, { cause });
  }
}

/**
 * Loads the newest commit, and locks it in `region`. `held` is the commit that is locked there
 * already, which stays locked: the caller lets it go.
 */
export async function pinNewest(
  { devices, locks, loader }: Access,
  { region, held, salvage }: { region: number; held?: number; salvage?: boolean },
): Promise<Snapshot> {
  const first = held === undefined ? 0 : held + 1;
  let sequence = (await readState(devices, salvage)).commit.sequence;
  for (let attempt = 1;; attempt++) {
    try {
      // Whichever commit the next read finds, it was locked before that read.
      locks.share(region, Math.max(first, sequence), END);
      const state = await readState(devices, salvage);
      if (state.commit.sequence < Math.max(first, sequence)) {
        throw new VolumeError("members", "The volume has gone back to an earlier update");
      }
      sequence = state.commit.sequence;
      locks.set(Mode.none, region, first, sequence);
      locks.set(Mode.none, region, sequence + 1, END);
      return await loader.load(state);
    } catch (error) {
      locks.set(Mode.none, region, first, END);
      // The index's own blocks are not held, so they are wrong if a writer has moved on.
      const now = (await readState(devices, salvage)).commit.sequence;
      if (now <= sequence || attempt === MAX_ATTEMPTS) throw error;
      sequence = now;
    }
  }
}

/** Waits until this process is the volume's one writer. */
export async function becomeWriter(
  { locks }: Access,
  { waitMs = 60_000, log, signal }: { waitMs?: number; log?: Log; signal?: AbortSignal },
): Promise<void> {
  const deadline = performance.now() + waitMs;
  for (let tries = 0;; tries++) {
    const disk = locks.set(Mode.exclusive, Region.writer);
    if (disk === undefined) return;
    signal?.throwIfAborted();
    if (!(performance.now() < deadline)) {
      throw new VolumeError(
        "busy",
        `${disk.path} is locked: another writer is changing the volume`,
      );
    }
    if (tries === 20) log?.(`Waiting for another writer to finish with ${disk.path}`);
    // Two writers that list the members in opposite orders must not keep in step.
    await sleep(LOCK_RETRY_MS * (0.5 + Math.random()));
  }
}
