/**
 * One worker's reads that involve the hot tier. Each moves from its start to its end by these steps:
 *
 * 1. It copies what the region has.
 * 2. If another read of this worker, a fill, is fetching the next block, it waits and copies that.
 * 3. Otherwise it reads the rest from disk. If it is hot that makes it a fill, and it is admitted.
 *
 * A read owns part of the buffer pool, whose size therefore bounds every list here.
 */
import type { DiskWindow, OpenFile, ReadListener } from "../types.ts";
import { Key } from "./key.ts";
import { BLOCK_BYTES, type Store } from "./store.ts";
import type { HotOptions } from "./types.ts";

/** As with the disk's completions, so that ACKs are not left waiting. */
const READS_PER_TURN = 16;
const FILL_BUCKETS = 256;

export function blockCeiling(offset: number): number {
  return Math.ceil(offset / BLOCK_BYTES) * BLOCK_BYTES;
}

class Queue {
  #first: Read | null = null;
  #last: Read | null = null;
  length = 0;

  push(read: Read): void {
    read.next = null;
    if (this.length++ === 0) this.#first = read;
    else this.#last!.next = read;
    this.#last = read;
  }

  shift(): Read {
    const read = this.#first!;
    this.#first = read.next;
    this.length--;
    return read;
  }
}

/** A disk's window, less the reads that wait here. Or a dead disk's crowd would take every buffer. */
class Window implements DiskWindow {
  waiting = 0;
  readonly index: number;
  readonly #disk: DiskWindow;

  constructor(disk: DiskWindow) {
    this.index = disk.index;
    this.#disk = disk;
  }

  get room(): number {
    return Math.max(0, this.#disk.room - this.waiting);
  }

  get full(): boolean {
    return this.room === 0;
  }

  get timedOut(): boolean | undefined {
    return this.#disk.timedOut;
  }
}

class Read implements ReadListener {
  readonly key = new Key();
  /** The reads that wait for this fill. */
  readonly waiters = new Queue();
  file: OpenFile | null = null;
  listener: ReadListener | null = null;
  /** What is still missing, and its place in the buffer. */
  from = 0.5;
  to = 0.5;
  buffer = 0;
  hot = false;
  next: Read | null = null;
  readonly #owner: Reads;

  constructor(owner: Reads) {
    this.#owner = owner;
  }

  onRead(ok: boolean): void {
    this.#owner.onDiskDone(this, ok);
  }
}

export class Reads {
  readonly #store: Store;
  readonly #options: HotOptions;
  readonly #free: Read[] = [];
  readonly #windows: (Window | undefined)[] = [];
  readonly #ready = new Queue();
  /** These found their disk's window full, so a completion is sure to bring another turn. */
  readonly #blocked = new Queue();
  /** Chains of fills, by the hash of their file. */
  readonly #fills = new Array<Read | null>(FILL_BUCKETS).fill(null);

  constructor(store: Store, options: HotOptions) {
    this.#store = store;
    this.#options = options;
  }

  windowOf({ disk }: OpenFile): Window {
    return this.#windows[disk.index] ??= new Window(disk);
  }

  /** As `OpenFile.read`, for a file that has an identity. */
  start(
    file: OpenFile,
    offset: number,
    length: number,
    buffer: number,
    listener: ReadListener,
    hot: boolean,
  ): void {
    const read = this.#free.pop() ?? new Read(this);
    file.retain();
    read.key.describe(file);
    read.file = file;
    read.listener = listener;
    read.from = offset;
    // Only whole blocks are shared.
    read.to = Math.min(blockCeiling(offset + length), file.size);
    read.buffer = buffer;
    read.hot = hot;
    this.windowOf(file).waiting++;
    this.#ready.push(read);
    if (this.#ready.length === 1) this.#options.wake();
  }

  /** Returns how many reads moved on. A full disk is passed over until it has room. */
  consume(): number {
    let moved = 0;
    for (let left = this.#blocked.length; left > 0; left--) {
      const read = this.#blocked.shift();
      if (read.file!.disk.full) {
        this.#blocked.push(read);
      } else {
        this.#advance(read);
        moved++;
      }
    }
    const count = Math.min(this.#ready.length, READS_PER_TURN);
    for (let done = 0; done < count; done++) this.#advance(this.#ready.shift());
    return moved + count;
  }

  onDiskDone(read: Read, ok: boolean): void {
    if (read.hot) this.#endFill(read, ok);
    this.#finish(read, ok);
  }

  #advance(read: Read): void {
    const { clock, meter } = this.#options;
    if (read.from < read.to) {
      const reached = this.#store.copyOut(read.key, read.from, read.to, read.buffer, clock.nowMs);
      this.#skip(read, reached - read.from);
    }
    if (read.from === read.to) {
      meter.onHit();
      this.windowOf(read.file!).waiting--;
      return this.#finish(read, true);
    }
    const fill = this.#fillFor(read);
    if (fill !== null) return fill.waiters.push(read);
    if (read.file!.disk.full) return this.#blocked.push(read);
    if (read.hot) {
      const bucket = read.key.hash & (FILL_BUCKETS - 1);
      read.next = this.#fills[bucket];
      this.#fills[bucket] = read;
    }
    const length = (read.to - read.from) | 0;
    this.windowOf(read.file!).waiting--;
    meter.onDiskRead(blockCeiling(length));
    read.file!.read(read.from, length, read.buffer, read);
  }

  #skip(read: Read, bytes: number): void {
    read.from += bytes;
    read.buffer = (read.buffer + bytes) | 0;
    this.#options.meter.onHitBytes(bytes);
  }

  #fillFor({ key, from }: Read): Read | null {
    let fill = this.#fills[key.hash & (FILL_BUCKETS - 1)];
    while (fill !== null && !(fill.from <= from && from < fill.to && key.isAt(fill.key.words, 0))) {
      fill = fill.next;
    }
    return fill;
  }

  /** Shares the bytes now, since the fill's listener will encrypt them where they lie. */
  #endFill(fill: Read, ok: boolean): void {
    const { clock, memory, meter } = this.#options;
    this.#unchain(fill);
    if (ok) {
      meter.onAdmitted(this.#store.admit(fill.key, fill.from, fill.to, fill.buffer, clock.nowMs));
    }
    while (fill.waiters.length > 0) {
      const read = fill.waiters.shift();
      if (ok) {
        // Not through the region, which may have had no room.
        const source = fill.buffer + (read.from - fill.from);
        const length = Math.min(read.to, fill.to) - read.from;
        memory.bytes.copyWithin(read.buffer, source, source + length);
        this.#skip(read, length);
      } else {
        // The fault may lie outside its range. As fills, they would fail one at a time.
        read.hot = false;
      }
      this.#ready.push(read);
    }
  }

  #unchain(fill: Read): void {
    const bucket = fill.key.hash & (FILL_BUCKETS - 1);
    let before = this.#fills[bucket]!;
    if (before === fill) {
      this.#fills[bucket] = fill.next;
      return;
    }
    while (before.next !== fill) before = before.next!;
    before.next = fill.next;
  }

  #finish(read: Read, ok: boolean): void {
    const { file, listener } = read;
    read.file = read.listener = null;
    this.#free.push(read);
    file!.release();
    listener!.onRead(ok);
  }
}
