/** Single commands, and the tables through which they reach the shim (`ffi/c/disk.h`). */
import type { Arena } from "../../ffi/arena.ts";

export const Operation = Object.freeze({
  read: 0,
  write: 1,
  flush: 2,
  nvme: 3,
  watch: 4,
  // These have no safe form in io_uring, and always run on threads.
  lookup: 5,
  close: 6,
  sleep: 7,
  remoteRead: 8,
});

/** Commands of one lane share threads. Each disk has a lane, from `firstDisk` up. */
export const Lane = Object.freeze({ lookups: 0, chores: 1, firstDisk: 2 });

export interface CommandListener {
  /** `result` is a count or a descriptor, a negative errno, or for NVMe a status. */
  onResult(command: Command, result: number): void;
}

export class Command {
  operation = 0;
  fd = -1;
  lane = 0;
  buffer = 0;
  length = 0;
  offset = 0;
  nvmeOpcode = 0;
  nvmeNamespace = 0;
  nvmeBlock = 0;
  nvmeDword12 = 0;
  /** The buffer may be named as a registered one. */
  nvmeRegistered = false;
  /** For a lookup, its lane's place. For a remote read, the file's `content`. */
  subject = 0;
  endsFile = false;
  /** If above 0, `Driver.expire` gives a command on a thread up after this long. */
  patienceMs = 0;
  readonly listener: CommandListener;

  constructor(listener: CommandListener) {
    this.listener = listener;
  }
}

/** Disposal runs every command that was pushed and calls its listener, which must push no more. */
export interface Driver extends Disposable {
  /** Polls readable when `reap` has work. */
  readonly fd: number;
  push(command: Command): void;
  /** Starts what was pushed. */
  sync(): void;
  /** Calls the listeners of finished commands, and returns how many there were. */
  reap(): number;
}

/** A driver that has threads. Its disposal soon gives up the commands that have a patience. */
export interface ExpiringDriver extends Driver {
  /**
   * Ends a lane's overdue commands with ETIMEDOUT, at a later `reap`. Their buffers are never
   * written. Returns how many of the lane's threads are still held by such commands.
   */
  expire(lane: number): number;
}

/** The most commands that cross to or from the shim in one call. */
export const BATCH_COMMANDS = 128;
/** The kernel holds a submission back until it has prepared all of it, while the disk may be idle. */
const SUBMIT_COMMANDS = 8;
/** This many large commands keep the disk busy for long, so the rest can share one doorbell. */
const BUSY_COMMANDS = 16;
const LARGE_COMMAND_BYTES = 128 * 1024;
/** Then the loop turns and reuses their buffers, or the disk would run dry while all were sent. */
const REAP_COMMANDS = 16;
const COMMAND_BYTES = 72;
const COMPLETION_BYTES = 8;
/** What one `CommandTable` takes from the arena. */
export const TABLE_ARENA_BYTES: number = BATCH_COMMANDS * (COMMAND_BYTES + COMPLETION_BYTES) + 128;

/** The shim's side of a table: both take an arena offset and a count, and return a count. */
export interface CommandPort {
  submit(commands: number, count: number): number;
  collect(completions: number, most: number): number;
}

/** Gives each command a tag while it is out, and finds it again by that tag. */
export class CommandTable {
  readonly #words: Int32Array;
  readonly #view: DataView;
  readonly #port: CommandPort;
  readonly #commands: number;
  readonly #completions: number;
  readonly #byTag: (Command | null)[] = [];
  readonly #freeTags: number[] = [];
  #freeCount = 0;
  /** Tags of the commands that the shim has not taken yet, oldest first. */
  readonly #queued: number[] = [];
  #queuedCount = 0;
  #collected = 0;
  #delivered = 0;

  constructor(arena: Arena, port: CommandPort) {
    this.#words = arena.words;
    this.#view = arena.view;
    this.#port = port;
    this.#commands = arena.allocate(BATCH_COMMANDS * COMMAND_BYTES);
    this.#completions = arena.allocate(BATCH_COMMANDS * COMPLETION_BYTES);
  }

  /** Commands that were pushed and whose listeners have not been called. */
  get outstanding(): number {
    return this.#byTag.length - this.#freeCount;
  }

  push(command: Command): void {
    const tag = this.#freeCount > 0 ? this.#freeTags[--this.#freeCount] : this.#byTag.length;
    this.#byTag[tag] = command;
    this.#queued[this.#queuedCount++] = tag;
  }

  sync(): void {
    const queued = this.#queued;
    let done = 0;
    while (done < this.#queuedCount) {
      const left = this.#queuedCount - done;
      const busy = this.outstanding - left >= BUSY_COMMANDS &&
        this.#byTag[queued[done]]!.length >= LARGE_COMMAND_BYTES;
      const count = Math.min(left, busy ? BATCH_COMMANDS : SUBMIT_COMMANDS);
      for (let i = 0; i < count; i++) this.#encode(queued[done + i], i);
      const taken = this.#port.submit(this.#commands, count);
      done += taken;
      if (taken < count) break;
    }
    for (let i = done; i < this.#queuedCount; i++) queued[i - done] = queued[i];
    this.#queuedCount -= done;
  }

  reap(): number {
    // If a listener threw, the rest of its batch is still here, and disposal waits for it.
    if (this.#delivered === this.#collected) {
      if (this.outstanding === 0) return 0;
      this.#collected = this.#port.collect(this.#completions, REAP_COMMANDS);
      this.#delivered = 0;
    }
    const count = this.#collected - this.#delivered;
    while (this.#delivered < this.#collected) {
      const at = (this.#completions + this.#delivered++ * COMPLETION_BYTES) >> 2;
      const tag = this.#words[at];
      const command = this.#byTag[tag]!;
      this.#byTag[tag] = null;
      this.#freeTags[this.#freeCount++] = tag;
      command.listener.onResult(command, this.#words[at + 1]);
    }
    return count;
  }

  #encode(tag: number, index: number): void {
    const command = this.#byTag[tag]!;
    const words = this.#words;
    const start = this.#commands + index * COMMAND_BYTES;
    const at = start >> 2;
    words[at] = command.operation;
    words[at + 1] = tag;
    words[at + 2] = command.fd;
    words[at + 3] = command.lane;
    words[at + 4] = command.buffer;
    words[at + 5] = command.length;
    this.#view.setFloat64(start + 24, command.offset, true);
    words[at + 14] = command.subject;
    words[at + 15] = command.endsFile ? 1 : 0;
    words[at + 16] = command.patienceMs;
    if (command.operation !== Operation.nvme) return;
    words[at + 8] = command.nvmeOpcode;
    words[at + 9] = command.nvmeNamespace;
    words[at + 10] = command.nvmeBlock % 2 ** 32;
    words[at + 11] = Math.floor(command.nvmeBlock / 2 ** 32);
    words[at + 12] = command.nvmeDword12;
    words[at + 13] = Number(command.nvmeRegistered);
  }
}
