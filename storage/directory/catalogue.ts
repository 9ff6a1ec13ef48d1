/**
 * Files by name, beneath one directory. Every `open` asks the kernel, so none sees a stale file:
 *
 * 1. If the name led to a file that is still open, a stat shows whether it is unchanged.
 * 2. Otherwise the name is opened, if the kernel has it cached on the root's own, local mount.
 * 3. Otherwise threads open it: see `places.ts`.
 */
import type { Arena } from "../../ffi/arena.ts";
import { disk, type DiskSymbols, Errno } from "../../ffi/disk.ts";
import { describeErrno } from "../../ffi/system.ts";
import type { CommandQueue } from "../queue/command_queue.ts";
import { ALIGNMENT_BYTES, FILE_TRANSFER_BYTES, type Log } from "../queue/types.ts";
import type { Catalogue, OpenFailure, OpenListener } from "../types.ts";
import { LOOKUPS_IN_FLIGHT, Purpose } from "./lookups.ts";
import type { Mount } from "./mount.ts";
import { closeUnused, OpenFiles } from "./open_files.ts";
import { Places, PLACES_ARENA_BYTES, type PlacesListener } from "./places.ts";
import type { DirectoryPlan } from "./prepare.ts";
import { type LookupRecord, RECORD_BYTES } from "./record.ts";

/** No request is answered from a root that was checked longer ago than this. */
const ROOT_CHECK_INTERVAL_MS = 1000;
/** The share of the buffers that mounts beneath a local root may hold: what is never lent ahead. */
const MOUNT_SHARE = 0.25;
/** The share of all descriptors that idle files may take. */
const IDLE_SHARE = 0.75;
/** Left for logs, certificates, the admin endpoint and the host program. */
const SPARE_DESCRIPTORS = 128;
const UNSAFE_NAME = /^\/|\0|(?:^|\/)\.\.(?:\/|$)/;

export const DIRECTORY_ARENA_BYTES: number = PLACES_ARENA_BYTES + RECORD_BYTES;

export interface DirectoryOptions {
  readonly idleFiles: number;
  readonly idleFileTimeoutMs: number;
  readonly waitingLookups: number;
  readonly mountTimeoutMs: number;
  readonly buffers: number;
  readonly readsPerDisk: number;
  readonly socketDescriptors: number;
  readonly log: Log;
}

/** It owns its queue: descriptors may close only after the reads that use them. */
export class DirectoryCatalogue implements Catalogue, PlacesListener<OpenListener>, Disposable {
  readonly #shim: DiskSymbols = disk();
  readonly #base: Deno.PointerObject;
  readonly #plan: DirectoryPlan;
  readonly #options: DirectoryOptions;
  readonly #queue: CommandQueue;
  readonly #files: OpenFiles;
  readonly #record: LookupRecord;
  readonly #places: Places<OpenListener>;
  readonly #busyFromFd: number;
  readonly #reported = new Set<number>();
  #rootAskedAtMs = performance.now();

  constructor(plan: DirectoryPlan, arena: Arena, queue: CommandQueue, options: DirectoryOptions) {
    this.#base = arena.pointer;
    this.#plan = plan;
    this.#options = options;
    this.#queue = queue;
    const mountBuffers = Math.floor(options.buffers * (plan.remote ? 1 : MOUNT_SHARE));
    const { root } = plan;
    this.#places = new Places(arena, queue.driver, this, { ...options, root, mountBuffers });
    this.#record = this.#places.newRecord();
    const limit = plan.descriptorLimit;
    this.#busyFromFd = limit - Math.min(SPARE_DESCRIPTORS, Math.floor(limit / 8));
    const window = queue.open({
      path: plan.path,
      blockPath: plan.path,
      fd: -1,
      sizeBytes: 0,
      blockBytes: ALIGNMENT_BYTES,
      transferBytes: FILE_TRANSFER_BYTES,
      namespaceId: 0,
    });
    this.#files = new OpenFiles(queue, window, {
      idleFiles: options.idleFiles,
      idleFileTimeoutMs: options.idleFileTimeoutMs,
      idleBelowFd: Math.min(limit * IDLE_SHARE, this.#busyFromFd - options.socketDescriptors),
    });
  }

  open(name: string, listener: OpenListener): void {
    const record = this.#record;
    if (!record.setName(name)) return listener.onOpenFailed("missing");
    const rootIsFresh = this.#rootIsFresh();
    const known = this.#files.named(name);
    if (known !== undefined && rootIsFresh) {
      const result = this.#shim
        .ps_directory_recheck(this.#base, record.at, known.parents, known.device >>> 0);
      if (result === 0 && known.matches(record)) return listener.onOpen(this.#files.use(known));
    }
    if (name === "") return listener.onOpenFailed("directory");
    if (UNSAFE_NAME.test(name)) return listener.onOpenFailed("forbidden");
    const result = rootIsFresh
      ? this.#shim.ps_directory_lookup(this.#base, record.at)
      : -Errno.EAGAIN;
    if (result >= 0) return this.onFound(name, listener, result, record, null);
    if (result !== -Errno.EAGAIN) return this.onNotFound(name, listener, -result);
    this.#places.lookUp(name, Purpose.read, listener);
  }

  onFound(
    name: string,
    listener: OpenListener,
    fd: number,
    record: LookupRecord,
    mount: Mount | null,
  ): void {
    if (fd >= this.#busyFromFd && !this.#files.has(record) && !this.#files.closeIdle(1)) {
      closeUnused(fd, mount);
      return this.onNotFound(name, listener, Errno.EMFILE);
    }
    if (!record.direct && mount === null) this.#queue.reportBuffered(name);
    listener.onOpen(this.#files.adopt(fd, name, record, mount));
  }

  onNotFound(name: string, listener: OpenListener, errno: number): void {
    this.#files.forget(name);
    if (errno === Errno.EMFILE && this.#files.closeIdle(LOOKUPS_IN_FLIGHT)) {
      return this.#places.lookUp(name, Purpose.read, listener);
    }
    listener.onOpenFailed(this.#explain(name, errno));
  }

  [Symbol.dispose](): void {
    this.#places.stop();
    this.#files.stop();
    this.#queue[Symbol.dispose]();
    this.#files[Symbol.dispose]();
  }

  /** Only a thread can check the root. One request is sent there early, so the rest need not wait. */
  #rootIsFresh(): boolean {
    const nowMs = performance.now();
    const ageMs = nowMs - this.#places.rootCheckedAtMs;
    if (ageMs < ROOT_CHECK_INTERVAL_MS / 2) return true;
    if (nowMs - this.#rootAskedAtMs < ROOT_CHECK_INTERVAL_MS / 2) {
      return ageMs < ROOT_CHECK_INTERVAL_MS;
    }
    this.#rootAskedAtMs = nowMs;
    return false;
  }

  #explain(name: string, errno: number): OpenFailure {
    switch (errno) {
      case Errno.ENOENT:
      case Errno.ENOTDIR:
      case Errno.ENAMETOOLONG:
      case Errno.ELOOP:
        return "missing";
      case Errno.EISDIR:
        return "directory";
      case Errno.EACCES:
      case Errno.EPERM:
      case Errno.ENXIO:
        return "forbidden";
      case Errno.ETIMEDOUT:
        return "timeout";
      case Errno.EBUSY:
        return "busy";
      case Errno.EXDEV:
        // Any other answer would tell a client which names exist outside the root.
        this.#reportOnce(name, errno, "a link leads out of the served directory (see --link-root)");
        return "missing";
      case Errno.EMFILE:
      case Errno.ENFILE:
        this.#reportOnce(name, errno, `all ${this.#plan.descriptorLimit} descriptors are in use`);
        return "busy";
      default:
        this.#reportOnce(name, errno, describeErrno(errno));
        return errno === Errno.EAGAIN || errno === Errno.ENOMEM ? "busy" : "failed";
    }
  }

  #reportOnce(name: string, errno: number, cause: string): void {
    if (this.#reported.has(errno)) return;
    this.#reported.add(errno);
    this.#options.log(`Cannot serve ${JSON.stringify(name)}: ${cause}`);
  }
}
