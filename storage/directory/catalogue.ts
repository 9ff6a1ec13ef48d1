/**
 * Files by name, beneath one directory. Every `open` asks the kernel, so none sees a stale file:
 *
 * 1. If the name led to a file that is still open, a stat shows whether it is unchanged.
 * 2. Otherwise the name is opened, if the kernel has it cached.
 * 3. Otherwise a thread opens it.
 */
import type { Arena } from "../../ffi/arena.ts";
import { disk, type DiskSymbols, Errno } from "../../ffi/disk.ts";
import { cString, describeErrno, system } from "../../ffi/system.ts";
import type { CommandQueue } from "../queue/command_queue.ts";
import { Command, type CommandListener, Lane, Operation } from "../queue/driver.ts";
import { ALIGNMENT_BYTES, FILE_TRANSFER_BYTES, type Log } from "../queue/types.ts";
import type { Catalogue, OpenFailure, OpenListener } from "../types.ts";
import { OpenFiles } from "./open_files.ts";
import { LookupFlag, LookupRecord, PATH_BYTES, RECORD_BYTES } from "./record.ts";

const LOOKUPS_IN_FLIGHT = 16;
const ROOT_CHECK_INTERVAL_MS = 1000;
/** The share of all descriptors that idle files may take. */
const IDLE_SHARE = 0.75;
/** Left for logs, certificates, the admin endpoint and the host program. */
const SPARE_DESCRIPTORS = 128;
const UNSAFE_NAME = /^\/|\0|(?:^|\/)\.\.(?:\/|$)/;

export const DIRECTORY_ARENA_BYTES: number = (LOOKUPS_IN_FLIGHT + 1) * RECORD_BYTES +
  2 * PATH_BYTES;

export interface DirectoryPlan {
  /** Absolute, with its links unresolved: they may be switched while it is served. */
  readonly path: string;
  readonly fd: number;
  /** Any call may wait for a network or another process. */
  readonly remote: boolean;
  readonly descriptorLimit: number;
}

export interface DirectoryOptions {
  readonly idleFiles: number;
  readonly idleFileTimeoutMs: number;
  readonly waitingLookups: number;
  readonly socketDescriptors: number;
  readonly log: Log;
}

interface Waiting {
  readonly name: string;
  readonly listener: OpenListener;
  readonly flags: number;
  next: Waiting | null;
}

class Lookup extends Command {
  readonly record: LookupRecord;
  waiting!: Waiting;

  constructor(listener: CommandListener, rootFd: number, record: LookupRecord) {
    super(listener);
    this.operation = Operation.lookup;
    this.lane = Lane.lookups;
    this.fd = rootFd;
    this.buffer = record.at;
    this.record = record;
  }
}

/** It owns its queue: descriptors may close only after the reads that use them. */
export class DirectoryCatalogue implements Catalogue, CommandListener, Disposable {
  readonly #shim: DiskSymbols = disk();
  readonly #base: Deno.PointerObject;
  readonly #plan: DirectoryPlan;
  readonly #options: DirectoryOptions;
  readonly #queue: CommandQueue;
  readonly #files: OpenFiles;
  readonly #record: LookupRecord;
  readonly #freeLookups: Lookup[];
  readonly #busyFromFd: number;
  readonly #reported = new Set<number>();
  #first: Waiting | null = null;
  #last: Waiting | null = null;
  #waitingCount = 0;
  #rootCheckedAtMs = performance.now();
  #open = true;

  constructor(plan: DirectoryPlan, arena: Arena, queue: CommandQueue, options: DirectoryOptions) {
    this.#base = arena.pointer;
    this.#plan = plan;
    this.#options = options;
    this.#queue = queue;
    const rootPath = arena.allocate(PATH_BYTES);
    arena.bytes.set(cString(plan.path), rootPath);
    this.#record = new LookupRecord(arena, rootPath);
    this.#freeLookups = Array.from(
      { length: LOOKUPS_IN_FLIGHT },
      () => new Lookup(this, plan.fd, new LookupRecord(arena, rootPath)),
    );
    const limit = plan.descriptorLimit;
    this.#busyFromFd = limit - Math.min(SPARE_DESCRIPTORS, Math.floor(limit / 8));
    const window = queue.open({
      path: plan.path,
      blockPath: plan.path,
      fd: plan.fd,
      sizeBytes: 0,
      blockBytes: ALIGNMENT_BYTES,
      transferBytes: FILE_TRANSFER_BYTES,
      namespaceId: 0,
    });
    this.#files = new OpenFiles(queue, window, {
      idleFiles: plan.remote ? 0 : options.idleFiles,
      idleFileTimeoutMs: options.idleFileTimeoutMs,
      idleBelowFd: Math.min(limit * IDLE_SHARE, this.#busyFromFd - options.socketDescriptors),
    });
  }

  open(name: string, listener: OpenListener): void {
    const record = this.#record;
    if (!record.setName(name)) return listener.onOpenFailed("missing");
    const flags = this.#rootCheckIsDue() ? LookupFlag.checkRoot : 0;
    const known = this.#files.named(name);
    if (known !== undefined && flags === 0) {
      const result = this.#shim
        .ps_directory_recheck(this.#base, this.#plan.fd, record.at, known.parents);
      if (result === 0 && known.matches(record)) return listener.onOpen(this.#files.use(known));
    }
    if (name === "") return listener.onOpenFailed("directory");
    if (UNSAFE_NAME.test(name)) return listener.onOpenFailed("forbidden");
    const result = this.#plan.remote
      ? -Errno.EAGAIN
      : this.#shim.ps_directory_lookup(this.#base, this.#plan.fd, record.at, flags);
    if (result === -Errno.EAGAIN) this.#defer({ name, listener, flags, next: null });
    else this.#answer(name, listener, record, result);
  }

  onResult(command: Command, result: number): void {
    if (!this.#open) {
      if (result >= 0) system().ps_close(result);
      return;
    }
    const lookup = command as Lookup;
    this.#answer(lookup.waiting.name, lookup.waiting.listener, lookup.record, result);
    this.#freeLookups.push(lookup);
    this.#startLookups();
  }

  [Symbol.dispose](): void {
    this.#open = false;
    this.#files.stop();
    this.#queue[Symbol.dispose]();
    this.#files[Symbol.dispose]();
  }

  #rootCheckIsDue(): boolean {
    const nowMs = performance.now();
    if (nowMs - this.#rootCheckedAtMs < ROOT_CHECK_INTERVAL_MS) return false;
    this.#rootCheckedAtMs = nowMs;
    return true;
  }

  #defer(waiting: Waiting): void {
    if (this.#waitingCount >= this.#options.waitingLookups) {
      return waiting.listener.onOpenFailed("busy");
    }
    this.#waitingCount++;
    if (this.#first === null) this.#first = waiting;
    else this.#last!.next = waiting;
    this.#last = waiting;
    this.#startLookups();
  }

  #startLookups(): void {
    while (this.#first !== null && this.#freeLookups.length > 0) {
      const lookup = this.#freeLookups.pop()!;
      const waiting = lookup.waiting = this.#first;
      this.#first = waiting.next;
      waiting.next = null;
      this.#waitingCount--;
      lookup.record.setName(waiting.name);
      lookup.length = waiting.flags | LookupFlag.mayBlock;
      this.#queue.driver.push(lookup);
    }
  }

  #answer(name: string, listener: OpenListener, record: LookupRecord, result: number): void {
    if (result >= this.#busyFromFd && !this.#files.has(record) && !this.#files.closeIdle(1)) {
      system().ps_close(result);
      result = -Errno.EMFILE;
    }
    if (result >= 0) {
      if (!record.direct) this.#queue.reportBuffered(name);
      return listener.onOpen(this.#files.adopt(result, name, record));
    }
    this.#files.forget(name);
    if (result === -Errno.EMFILE && this.#files.closeIdle(LOOKUPS_IN_FLIGHT)) {
      return this.#defer({ name, listener, flags: 0, next: null });
    }
    listener.onOpenFailed(this.#explain(name, -result));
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
      case Errno.EXDEV:
        // Any other answer would tell a client which names exist outside the root.
        this.#reportOnce(name, errno, "a link leads out of the served directory");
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
