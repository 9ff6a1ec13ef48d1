/**
 * The descriptors of one worker's catalogue.
 *
 * Each version of a file is open once. When its last user leaves, it stays open, idle, only while a
 * name leads to it and for a few sweeps. The kernel hands out the lowest free descriptor, so a
 * descriptor's number says how many the whole process holds, other workers and sockets included.
 * A file on a remote mount is never idle, and only that mount's threads touch its descriptor.
 */
import { disk as shim, Errno } from "../../ffi/disk.ts";
import { system } from "../../ffi/system.ts";
import type { CommandQueue, QueueDisk, Target } from "../queue/command_queue.ts";
import { Command, Lane, Operation } from "../queue/driver.ts";
import type { DiskWindow, OpenFile, ReadListener } from "../types.ts";
import type { Mount, RemoteFile } from "./mount.ts";
import type { LookupRecord } from "./record.ts";

const SWEEP_INTERVAL_MS = 1000;
/** A sweep with more to close than this lets the loop turn in between. */
const CLOSES_PER_TURN = 128;

export interface OpenFileLimits {
  /** The most files that stay open with no user. */
  readonly idleFiles: number;
  readonly idleFileTimeoutMs: number;
  /** Descriptors from this number up are closed as soon as they have no user. */
  readonly idleBelowFd: number;
}

export class DirectoryFile implements OpenFile, RemoteFile, Target {
  readonly size: number;
  readonly modifiedMs: number;
  readonly version: string;
  readonly disk: DiskWindow;
  readonly mount: Mount | null;
  readonly fd: number;
  readonly device: number;
  readonly content: number;
  seenRewritten = false;
  readonly key: string;
  /** The name that led here last. */
  path: string;
  /** As `LookupRecord.parents` while `path` is known to lead here, else 0. */
  parents = 0;
  users = 0;
  /** The list of idle files. */
  older: DirectoryFile | null = null;
  newer: DirectoryFile | null = null;
  idleSinceSweep = 0;
  readonly #stampLow: number;
  readonly #stampHigh: number;
  readonly #inodeLow: number;
  readonly #inodeHigh: number;
  readonly #changedLow: number;
  readonly #changedHigh: number;
  readonly #settled: boolean;
  readonly #owner: OpenFiles;

  constructor(
    owner: OpenFiles,
    fd: number,
    path: string,
    record: LookupRecord,
    mount: Mount | null,
  ) {
    this.size = record.size;
    this.modifiedMs = record.modifiedMs;
    this.version = record.version();
    this.disk = mount ?? owner.disk;
    this.mount = mount;
    this.fd = fd;
    this.key = record.key(this.version);
    this.path = path;
    this.device = record.device | 0;
    this.#stampLow = record.stampLow;
    this.#stampHigh = record.stampHigh;
    this.content = record.content;
    this.#inodeLow = record.inodeLow;
    this.#inodeHigh = record.inodeHigh;
    this.#changedLow = record.changedLow;
    this.#changedHigh = record.changedHigh;
    this.#settled = record.settled;
    this.#owner = owner;
  }

  matches(record: LookupRecord): boolean {
    return record.stampLow === this.#stampLow && record.stampHigh === this.#stampHigh &&
      (record.device | 0) === this.device;
  }

  read(offset: number, length: number, buffer: number, listener: ReadListener): void {
    if (this.mount !== null) return this.mount.read(this, offset, length, buffer, listener);
    this.#owner.queue.readFrom(this.#owner.disk, this, offset, length, buffer, listener);
  }

  rewritten(): boolean {
    if (this.mount !== null) return this.seenRewritten;
    return shim().ps_file_rewritten(this.fd, this.content) === 1;
  }

  /** Once a file has settled, any write to it, or new file with its inode, gets a later ctime. */
  identify(into: Int32Array): boolean {
    into[0] = this.device;
    into[1] = this.#inodeLow;
    into[2] = this.#inodeHigh;
    into[3] = this.#changedLow;
    into[4] = this.#changedHigh;
    into[5] = this.content;
    return this.#settled;
  }

  retain(): void {
    if (this.users === 0) throw new RangeError(`Cannot retain ${this.path}: it was released`);
    this.users++;
  }

  release(): void {
    if (this.users === 0) throw new RangeError(`Cannot release ${this.path} again`);
    if (--this.users === 0) this.#owner.onUnused(this);
  }
}

export class OpenFiles implements Disposable {
  readonly queue: CommandQueue;
  readonly disk: QueueDisk;
  readonly #limits: OpenFileLimits;
  readonly #byKey = new Map<string, DirectoryFile>();
  readonly #byName = new Map<string, DirectoryFile>();
  #oldest: DirectoryFile | null = null;
  #newest: DirectoryFile | null = null;
  #idleCount = 0;
  readonly #alarm = new Command({ onResult: () => this.#sweep() });
  #alarmSet = false;
  #sweeps = 0;
  #open = true;

  constructor(queue: CommandQueue, disk: QueueDisk, limits: OpenFileLimits) {
    this.queue = queue;
    this.disk = disk;
    this.#limits = limits;
    this.#alarm.operation = Operation.sleep;
    this.#alarm.lane = Lane.chores;
  }

  /** The file that `name` led to last. It may have changed since. */
  named(name: string): DirectoryFile | undefined {
    return this.#byName.get(name);
  }

  /** Whether the version that `record` describes is open already. */
  has(record: LookupRecord): boolean {
    return this.#byKey.has(record.key(record.version()));
  }

  /** Adds a user to a file, which may be idle. */
  use(file: DirectoryFile): DirectoryFile {
    if (file.users++ === 0) this.#leaveIdle(file);
    return file;
  }

  /** Takes over `fd`, which `record` describes, and returns its file with one more user. */
  adopt(fd: number, name: string, record: LookupRecord, mount: Mount | null): DirectoryFile {
    let file = new DirectoryFile(this, fd, name, record, mount);
    const same = this.#byKey.get(file.key);
    if (same === undefined) {
      this.#byKey.set(file.key, file);
      file.users = 1;
      if (mount !== null) mount.files++;
    } else {
      closeUnused(fd, mount);
      file = this.use(same);
    }
    this.forget(name);
    if (
      record.settled && record.parents !== 0 && file.mount === null && this.#limits.idleFiles > 0
    ) {
      this.#unname(file);
      file.path = name;
      file.parents = record.parents;
      this.#byName.set(name, file);
      this.#setAlarm(SWEEP_INTERVAL_MS);
    }
    // Two for one, so that idle files give way while descriptors are short.
    if (fd >= this.#limits.idleBelowFd) this.closeIdle(2);
    return file;
  }

  /** Notes that `name` no longer leads where it did. */
  forget(name: string): void {
    const file = this.#byName.get(name);
    if (file === undefined) return;
    this.#unname(file);
    if (file.users > 0) return;
    this.#leaveIdle(file);
    this.#close(file);
  }

  /** Closes up to `count` of the files that have been idle longest. Returns whether it closed any. */
  closeIdle(count: number): boolean {
    const any = this.#oldest !== null;
    for (; count > 0 && this.#oldest !== null; count--) this.forget(this.#oldest.path);
    return any;
  }

  onUnused(file: DirectoryFile): void {
    if (!this.#open) return;
    if (file.parents === 0 || file.fd >= this.#limits.idleBelowFd) {
      this.#unname(file);
      return this.#close(file);
    }
    file.idleSinceSweep = this.#sweeps;
    file.older = this.#newest;
    if (this.#newest === null) this.#oldest = file;
    else this.#newest.newer = file;
    this.#newest = file;
    if (++this.#idleCount > this.#limits.idleFiles) this.closeIdle(1);
  }

  /** Stops all work in the background, and closes remote files. Call it before disposing of the queue. */
  stop(): void {
    this.#open = false;
    for (const file of this.#byKey.values()) if (file.mount !== null) this.#close(file);
  }

  /** Closes every descriptor, used or not. Call it after disposing of the queue. */
  [Symbol.dispose](): void {
    for (const { fd } of this.#byKey.values()) system().ps_close(fd);
    this.#byKey.clear();
    this.#byName.clear();
  }

  #unname(file: DirectoryFile): void {
    if (file.parents !== 0) this.#byName.delete(file.path);
    file.parents = 0;
  }

  #leaveIdle(file: DirectoryFile): void {
    if (file.older === null) this.#oldest = file.newer;
    else file.older.newer = file.newer;
    if (file.newer === null) this.#newest = file.older;
    else file.newer.older = file.older;
    file.older = file.newer = null;
    this.#idleCount--;
  }

  #close(file: DirectoryFile): void {
    this.#byKey.delete(file.key);
    if (file.mount !== null) {
      file.mount.files--;
      return file.mount.close(file.fd);
    }
    if (shim().ps_close_if_linked(file.fd) === 1) return;
    const command = new Command(CLOSE_HERE_IF_NO_THREAD);
    command.operation = Operation.close;
    command.lane = Lane.chores;
    command.fd = file.fd;
    this.queue.driver.push(command);
  }

  #setAlarm(delayMs: number): void {
    if (this.#alarmSet) return;
    this.#alarmSet = true;
    this.#alarm.length = delayMs;
    this.queue.driver.push(this.#alarm);
  }

  #sweep(): void {
    if (!this.#open) return;
    this.#alarmSet = false;
    if (this.#alarm.length > 0) this.#sweeps++;
    const expired = this.#sweeps - this.#limits.idleFileTimeoutMs / SWEEP_INTERVAL_MS;
    for (
      let closed = 0;
      this.#oldest !== null && this.#oldest.idleSinceSweep <= expired;
      closed++
    ) {
      if (closed === CLOSES_PER_TURN) return this.#setAlarm(0);
      this.closeIdle(1);
    }
    if (this.#byName.size > 0) this.#setAlarm(SWEEP_INTERVAL_MS);
  }
}

/** Closes a descriptor that a lookup has just given. */
export function closeUnused(fd: number, mount: Mount | null): void {
  if (mount === null) system().ps_close(fd);
  else mount.close(fd);
}

const CLOSE_HERE_IF_NO_THREAD = {
  onResult(command: Command, result: number): void {
    if (result === -Errno.EAGAIN) system().ps_close(command.fd);
  },
};
