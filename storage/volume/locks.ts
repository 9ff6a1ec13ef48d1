/**
 * How the processes that use a volume know of each other: open file description locks on numbers,
 * far beyond the end of each member. The kernel drops them when their process dies, however it dies.
 *
 * A reader locks a commit before it trusts it, and locks the files that it still reads before it
 * lets an old commit go. Its commit lock only ever moves up. A writer looks at commits first, from
 * the lowest up, and then at files, so it cannot miss a hold that is changing form.
 */
import { check, cString, system } from "../../ffi/system.ts";
import { volumeCalls } from "../../ffi/volume.ts";
import type { DiskHandle } from "../queue/types.ts";
import { aliasesOf } from "./aliases.ts";
import { VolumeError } from "./errors.ts";
import { Holds, type Span } from "./holds.ts";

export const Region = {
  /** Number 0: shared by every user, exclusive to `create`. */
  users: 0,
  /** Number 0: exclusive to the one writer. */
  writer: 1,
  /** The commit that a server answers from. */
  served: 2,
  /** The commit that a tool reads. */
  inspected: 3,
  /** The serial numbers of removed files that a server is still sending. */
  files: 4,
  /** Number 0: shared by writers that wait for servers to see their commits. */
  news: 5,
} as const;

export const Mode = { none: 0, shared: 1, exclusive: 2 } as const;

/** Above every sequence and serial number. */
export const END = 2 ** 53;

const ENOENT = 2;
const EAGAIN = 11;

interface Node {
  readonly fd: number;
  readonly disk: DiskHandle;
}

export class VolumeLocks implements Disposable {
  readonly #nodes: Node[] = [];
  readonly #opened: number[] = [];

  /**
   * The disks' own descriptors carry locks too: a write in flight keeps its descriptor open, so a
   * killed writer stays locked in until its last write has landed.
   */
  constructor(handles: readonly DiskHandle[], writable: boolean) {
    try {
      for (const disk of handles) {
        this.#add(disk.fd, disk);
        for (const path of [disk.blockPath, ...aliasesOf(disk)]) {
          const fd = volumeCalls().ps_volume_open(cString(path), Number(writable), 0);
          // Everyone meets on the block device. Its other names may be closed to this user.
          if (fd < 0 && (path !== disk.blockPath || fd === -ENOENT)) continue;
          this.#opened.push(check(fd, `Cannot open ${path} to lock it`));
          this.#add(fd, disk);
        }
      }
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  /** Sets or clears a lock everywhere. If someone is in the way, takes none and gives that disk. */
  set(mode: number, region: number, start = 0, end = start + 1): DiskHandle | undefined {
    if (end <= start) return undefined;
    for (const { fd, disk } of this.#nodes) {
      const result = volumeCalls().ps_volume_lock(fd, mode, region, start, end);
      if (result === -EAGAIN) {
        this.set(Mode.none, region, start, end);
        return disk;
      }
      check(result, `Cannot lock ${disk.path}`);
    }
    return undefined;
  }

  /** Takes a shared lock, which only `create` or a foreign program can be in the way of. */
  share(region: number, start = 0, end = start + 1): void {
    const disk = this.set(Mode.shared, region, start, end);
    if (disk === undefined) return;
    throw new VolumeError("busy", `${disk.path} is being created, or another program locks it`);
  }

  /** What other processes have locked below `end`. */
  others(region: number, end = END): Span[] {
    const found: Span[] = [];
    const span = new Float64Array(2);
    for (const { fd, disk } of this.#nodes) {
      for (const pending: Span[] = [[0, end]]; pending.length > 0;) {
        const asked = pending.pop()!;
        if (asked[1] <= asked[0]) continue;
        span.set(asked);
        const result = volumeCalls().ps_volume_find_lock(fd, region, span);
        if (check(result, `Cannot read the locks of ${disk.path}`) === 0) continue;
        found.push([span[0], span[1]]);
        pending.push([span[1], asked[1]], [asked[0], span[0]]);
      }
    }
    return found;
  }

  holds(): Holds {
    const commits = [...this.others(Region.served), ...this.others(Region.inspected)];
    return new Holds(commits, this.others(Region.files));
  }

  /** The kernel may close a descriptor late, if a ring had it, so the locks are cleared first. */
  [Symbol.dispose](): void {
    for (const { fd } of this.#nodes.splice(0)) {
      for (const region of Object.values(Region)) {
        volumeCalls().ps_volume_lock(fd, Mode.none, region, 0, END);
      }
    }
    for (const fd of this.#opened.splice(0)) system().ps_close(fd);
  }

  #add(fd: number, disk: DiskHandle): void {
    const same = this.#nodes.find((node) => volumeCalls().ps_volume_same_inode(node.fd, fd) === 1);
    if (same === undefined) this.#nodes.push({ fd, disk });
    else if (same.disk !== disk) {
      throw new VolumeError(
        "members",
        same.disk.path === disk.path
          ? `${disk.path} is given twice`
          : `${same.disk.path} and ${disk.path} are the same disk, given twice`,
      );
    }
  }
}
