/**
 * One remote mount, as one worker uses it: its reads and closes, its window and its health.
 *
 * Every call into it is made by its own threads, and is given up after `timeoutMs`. A thread reads
 * into memory of its own, so the caller has its buffer back then, whatever becomes of the thread.
 */
import { disk, Errno } from "../../ffi/disk.ts";
import { describeErrno } from "../../ffi/system.ts";
import { Command, type ExpiringDriver, Lane, Operation } from "../queue/driver.ts";
import type { Log } from "../queue/types.ts";
import type { DiskWindow, ReadListener } from "../types.ts";

/** The bits of a remote read's result, as in `ffi/c/disk.h`. */
const READ_SHORT = 1;
const READ_REWRITTEN = 2;
const LOG_INTERVAL_MS = 10_000;
/** What a mount says when its server or its process has gone. */
const UNREACHABLE: ReadonlySet<number> = new Set([
  Errno.ETIMEDOUT,
  Errno.ENOTCONN,
  Errno.ECONNABORTED,
  Errno.EHOSTDOWN,
  Errno.EHOSTUNREACH,
]);

export interface RemoteFile {
  readonly fd: number;
  readonly path: string;
  readonly size: number;
  readonly content: number;
  /** Set once a read has found that the file was written to. */
  seenRewritten: boolean;
  retain(): void;
  release(): void;
}

/** What all of a worker's mounts share. */
export interface MountContext {
  readonly driver: ExpiringDriver;
  readonly timeoutMs: number;
  readonly readsPerDisk: number;
  readonly log: Log;
  /** Buffers that mounts may yet take. It falls below 0, since each may always have one. */
  spareBuffers: number;
  /** Whether the driver is being disposed of. */
  stopped: boolean;
  /** Has `Mount.check` called soon, and for as long as a mount is busy. */
  watch(): void;
}

/** The lane for the lookups and closes of the mount in `slot`. Its reads have the next. */
export function laneOfMount(slot: number): number {
  return Lane.firstDisk + 1 + 2 * slot;
}

export class Mount implements DiskWindow {
  readonly index: number;
  /** Where it is mounted. */
  path = "";
  /** Its open files. */
  files = 0;
  timedOut = false;
  readonly #context: MountContext;
  readonly #lane: number;
  #reads = 0;
  #closes = 0;
  #stuckThreads = 0;
  /** It has answered nothing for a whole timeout. One read at a time tries it, and the rest fail. */
  #stalled = false;
  #trying = 0;
  #answeredAtMs = -Infinity;
  #loggedAtMs = -Infinity;
  #saidDown = false;

  constructor(context: MountContext, slot: number) {
    this.index = 1 + slot;
    this.#context = context;
    this.#lane = laneOfMount(slot);
  }

  /** It takes no more than it leaves for the other mounts, so several dead ones still leave some. */
  get room(): number {
    const { readsPerDisk, spareBuffers } = this.#context;
    const reads = this.#reads;
    const room = Math.min(readsPerDisk - reads, (spareBuffers - reads + 1) >> 1);
    return Math.max(room, reads === 0 ? 1 : 0);
  }

  get full(): boolean {
    return this.room === 0;
  }

  get busy(): boolean {
    return this.#reads + this.#closes + this.#stuckThreads > 0;
  }

  read(file: RemoteFile, offset: number, length: number, buffer: number, to: ReadListener): void {
    const tries = !this.#stalled || this.#trying === 0;
    const command = new Command({
      onResult: (_, result) => {
        if (this.#context.stopped) return;
        this.#reads--;
        this.#context.spareBuffers++;
        if (tries) this.#trying--;
        const ok = this.#judgeRead(file, offset, tries ? result : -Errno.ETIMEDOUT);
        file.release();
        to.onRead(ok);
      },
    });
    file.retain();
    this.#reads++;
    this.#context.spareBuffers--;
    if (!tries) {
      // A listener is never called from here, so the refusal goes round as a sleep of no length.
      command.operation = Operation.sleep;
      command.lane = Lane.chores;
      return this.#context.driver.push(command);
    }
    this.#trying++;
    command.operation = Operation.remoteRead;
    command.offset = offset;
    command.length = length;
    command.buffer = buffer;
    command.subject = file.content;
    command.endsFile = offset + length >= file.size;
    this.#push(command, this.#lane + 1, file.fd);
  }

  close(fd: number): void {
    const command = new Command({
      onResult: (_, result) => {
        this.#closes--;
        if (result === -Errno.EAGAIN) disk().ps_close_apart(fd);
      },
    });
    command.operation = Operation.close;
    this.#closes++;
    this.#push(command, this.#lane, fd);
  }

  /** Gives up what is overdue. */
  check(): void {
    const { driver } = this.#context;
    const stuck = driver.expire(this.#lane) + driver.expire(this.#lane + 1);
    if (stuck < this.#stuckThreads || stuck === 0) this.#stalled = false;
    this.#stuckThreads = stuck;
  }

  /** Takes note of a call's result. Returns whether it means that the mount is out of reach. */
  note(result: number): boolean {
    const { log, timeoutMs } = this.#context;
    const nowMs = performance.now();
    if (result >= 0) {
      if (this.#saidDown) log(`The mount ${JSON.stringify(this.path)} answers again`);
      this.#saidDown = this.#stalled = false;
      this.#answeredAtMs = nowMs;
    }
    if (!UNREACHABLE.has(-result)) return false;
    this.#stalled = this.#stuckThreads > 0 && nowMs - this.#answeredAtMs >= timeoutMs;
    if (!this.#saidDown && this.#mayLog()) {
      const cause = result === -Errno.ETIMEDOUT
        ? `it took over ${timeoutMs / 1000} s`
        : describeErrno(-result);
      log(`The mount ${JSON.stringify(this.path)} does not answer, so its requests fail: ${cause}`);
      this.#saidDown = true;
    }
    return true;
  }

  #push(command: Command, lane: number, fd: number): void {
    command.lane = lane;
    command.fd = fd;
    command.patienceMs = Math.ceil(this.#context.timeoutMs);
    this.#context.driver.push(command);
    this.#context.watch();
  }

  #judgeRead(file: RemoteFile, offset: number, result: number): boolean {
    this.timedOut = this.note(result);
    if (result >= 0 && (result & READ_REWRITTEN) !== 0) file.seenRewritten = true;
    if (result >= 0 && (result & READ_SHORT) === 0) return true;
    if (!this.timedOut && this.#mayLog()) {
      const cause = result < 0 ? describeErrno(-result) : "it ends too soon";
      this.#context.log(
        `Cannot read ${JSON.stringify(file.path)} at byte ${offset} ` +
          `of the mount ${JSON.stringify(this.path)}: ${cause}`,
      );
    }
    return false;
  }

  #mayLog(): boolean {
    const nowMs = performance.now();
    if (nowMs - this.#loggedAtMs < LOG_INTERVAL_MS) return false;
    this.#loggedAtMs = nowMs;
    return true;
  }
}
