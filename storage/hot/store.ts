/**
 * File bytes in memory that all workers share. A slot holds any of the 16 blocks of one 64 KiB cell
 * of one file, and a cell may be in any slot of one set.
 *
 * - A block is written before its bit in `PRESENT` is set, and never while that is set.
 * - To reuse a slot, a writer clears `PRESENT` and raises `GENERATION` before it changes any more.
 * - A reader claims nothing. It trusts its copy only if the generation is still the same afterwards.
 * - A slot has one writer, whom nobody waits for. Every step leaves the slot valid, so it can be
 *   taken from a thread that has died.
 */
import { threadExists, threadId } from "../../ffi/process.ts";
import { type Key, KEY_WORDS, mix } from "./key.ts";

export const BLOCK_BYTES = 4096;
export const CELL_BYTES: number = 16 * BLOCK_BYTES;
const WAYS = 8;
/**
 * Bytes are read from disk again after this long. That bounds the harm of a write which leaves no
 * trace in a file's times, as one through `mmap` may.
 */
export const LIFETIME_MS = 2000;
/** A slot is not given to another cell for this long after a hit. A new one has no such claim. */
const PROTECTED_MS = 1000;

/** A slot's head, by word. */
const GENERATION = 0;
const PRESENT = 1;
const WRITER = 2;
const KEY = 3;
/** The same head, by double. */
const CELL = Math.ceil((KEY + KEY_WORDS) / 2);
const EXPIRES_MS = CELL + 1;
const PROTECTED_UNTIL_MS = CELL + 2;
const HEAD_DOUBLES = 16;
const HEAD_WORDS = 2 * HEAD_DOUBLES;

export interface Region {
  /** For each slot, a hash of its key and cell: a miss looks at nothing else. */
  readonly tags: SharedArrayBuffer;
  readonly heads: SharedArrayBuffer;
  readonly cells: SharedArrayBuffer;
}

/** Gives null if not one cell fits in `bytes`. */
export function createRegion(bytes: number): Region | null {
  const most = Math.floor(bytes / CELL_BYTES);
  const slots = most < WAYS ? most : most - most % WAYS;
  return slots === 0 ? null : {
    tags: new SharedArrayBuffer(4 * slots),
    heads: new SharedArrayBuffer(4 * HEAD_WORDS * slots),
    cells: new SharedArrayBuffer(CELL_BYTES * slots),
  };
}

/** Never 0, which is the tag of a slot that has not been used. */
function tagOf(hash: number, cell: number): number {
  return mix(hash, cell | 0) | 1;
}

/** One worker's view of the region. Offsets in files are multiples of `BLOCK_BYTES`. */
export class Store {
  /** Keeps the memory behind `#cells` alive. */
  readonly region: Region;
  readonly #tags: Int32Array;
  readonly #words: Int32Array;
  readonly #doubles: Float64Array;
  readonly #cells: ArrayBuffer;
  readonly #cellBytes: Uint8Array;
  readonly #memory: Uint8Array;
  readonly #ways: number;
  readonly #sets: number;
  readonly #thread = threadId();
  readonly #fenceWord = new Int32Array(new SharedArrayBuffer(4));

  /** Buffers are offsets in `memory`. */
  constructor(region: Region, memory: Uint8Array) {
    this.region = region;
    this.#tags = new Int32Array(region.tags);
    this.#words = new Int32Array(region.heads);
    this.#doubles = new Float64Array(region.heads);
    // V8 copies what it knows to be shared a word at a time, and anything else with `memmove`.
    const pointer = Deno.UnsafePointer.of(new Uint8Array(region.cells) as never)!;
    this.#cells = Deno.UnsafePointerView.getArrayBuffer(pointer, region.cells.byteLength);
    this.#cellBytes = new Uint8Array(this.#cells);
    this.#memory = memory;
    this.#ways = Math.min(WAYS, this.#tags.length);
    this.#sets = this.#tags.length / this.#ways;
  }

  /** A cheap guess at whether `copyOut` would find anything at `offset`. */
  mayHold(hash: number, offset: number, nowMs: number): boolean {
    const tag = tagOf(hash, Math.floor(offset / CELL_BYTES));
    const first = this.#firstSlot(tag);
    for (let slot = first; slot < first + this.#ways; slot++) {
      if (this.#tags[slot] === tag && this.#isFresh(slot, nowMs)) return true;
    }
    return false;
  }

  /**
   * Copies the file from `from` towards `to` into `buffer`, as far as the first block that is
   * missing, and returns that offset. The buffer's bytes from there to `to` may hold anything.
   */
  copyOut(key: Key, from: number, to: number, buffer: number, nowMs: number): number {
    let at = from;
    while (at < to) {
      const copied = this.#copyFromCell(key, at, to, buffer + (at - from), nowMs);
      if (copied === 0) break;
      at += copied;
    }
    return at;
  }

  /**
   * Keeps what there is room for of the file from `from` to `to`, which is in `buffer`. `to` is the
   * end of a block or of the file. Returns how many bytes were new.
   */
  admit(key: Key, from: number, to: number, buffer: number, nowMs: number): number {
    let admitted = 0;
    for (let at = from; at < to;) {
      const cell = Math.floor(at / CELL_BYTES);
      const start = at - cell * CELL_BYTES;
      const length = Math.min(to - at, CELL_BYTES - start);
      const slot = this.#choose(key, cell, nowMs);
      if (slot >= 0 && this.#claim(slot)) {
        this.#assign(slot, key, cell, nowMs);
        admitted += this.#addBlocks(slot, start, start + length, buffer + (at - from));
        Atomics.store(this.#words, slot * HEAD_WORDS + WRITER, 0);
      }
      at += length;
    }
    return admitted;
  }

  #copyFromCell(key: Key, from: number, to: number, buffer: number, nowMs: number): number {
    const words = this.#words;
    const cell = Math.floor(from / CELL_BYTES);
    const start = (from - cell * CELL_BYTES) | 0;
    const tag = tagOf(key.hash, cell);
    const first = this.#firstSlot(tag);
    for (let slot = first; slot < first + this.#ways; slot++) {
      if (this.#tags[slot] !== tag) continue;
      const head = slot * HEAD_WORDS;
      const generation = Atomics.load(words, head + GENERATION);
      const absent = ~(Atomics.load(words, head + PRESENT) >> (start / BLOCK_BYTES));
      const blocks = 31 - Math.clz32(absent & -absent);
      if (blocks === 0 || !this.#holds(slot, key, cell) || !this.#isFresh(slot, nowMs)) continue;
      const length = Math.min(to - from, blocks * BLOCK_BYTES);
      this.#memory.set(new Uint8Array(this.#cells, slot * CELL_BYTES + start, length), buffer);
      this.#fence();
      if (Atomics.load(words, head + GENERATION) !== generation) continue;
      this.#doubles[slot * HEAD_DOUBLES + PROTECTED_UNTIL_MS] = nowMs + PROTECTED_MS;
      return length;
    }
    return 0;
  }

  /** The cell's own slot, else the first that has expired, else the least used; or -1. */
  #choose(key: Key, cell: number, nowMs: number): number {
    const tag = tagOf(key.hash, cell);
    const first = this.#firstSlot(tag);
    let victim = -1;
    let lowest = Infinity;
    for (let slot = first; slot < first + this.#ways; slot++) {
      if (this.#tags[slot] === tag && this.#holds(slot, key, cell)) return slot;
      const untilMs = this.#doubles[slot * HEAD_DOUBLES + PROTECTED_UNTIL_MS];
      const rank = this.#isFresh(slot, nowMs) ? untilMs : -1;
      if (untilMs > nowMs || rank >= lowest) continue;
      victim = slot;
      lowest = rank;
    }
    return victim;
  }

  #claim(slot: number): boolean {
    const at = slot * HEAD_WORDS + WRITER;
    const writer = Atomics.load(this.#words, at);
    if (writer !== 0 && writer !== this.#thread && threadExists(writer)) return false;
    return Atomics.compareExchange(this.#words, at, writer, this.#thread) === writer;
  }

  /** Empties a claimed slot for this cell, unless it has fresh blocks of it. */
  #assign(slot: number, key: Key, cell: number, nowMs: number): void {
    const words = this.#words;
    const doubles = this.#doubles;
    const head = slot * HEAD_WORDS;
    const same = this.#holds(slot, key, cell);
    if (same && this.#isFresh(slot, nowMs) && Atomics.load(words, head + PRESENT) !== 0) return;
    Atomics.store(words, head + PRESENT, 0);
    Atomics.add(words, head + GENERATION, 1);
    this.#fence();
    words.set(key.words, head + KEY);
    doubles[slot * HEAD_DOUBLES + CELL] = cell;
    doubles[slot * HEAD_DOUBLES + EXPIRES_MS] = nowMs + LIFETIME_MS;
    if (!same) doubles[slot * HEAD_DOUBLES + PROTECTED_UNTIL_MS] = nowMs;
    this.#tags[slot] = tagOf(key.hash, cell);
  }

  #addBlocks(slot: number, start: number, end: number, buffer: number): number {
    const at = slot * HEAD_WORDS + PRESENT;
    let present = Atomics.load(this.#words, at);
    let added = 0;
    for (let offset = start; offset < end; offset += BLOCK_BYTES) {
      const bit = 1 << (offset / BLOCK_BYTES);
      if ((present & bit) !== 0) continue;
      const source = buffer + (offset - start);
      const length = Math.min(BLOCK_BYTES, end - offset);
      const block = this.#memory.subarray(source, source + length);
      this.#cellBytes.set(block, slot * CELL_BYTES + offset);
      present |= bit;
      added += length;
    }
    Atomics.store(this.#words, at, present);
    return added;
  }

  #firstSlot(tag: number): number {
    return (tag >>> 1) % this.#sets * this.#ways;
  }

  #holds(slot: number, key: Key, cell: number): boolean {
    return this.#doubles[slot * HEAD_DOUBLES + CELL] === cell &&
      key.isAt(this.#words, slot * HEAD_WORDS + KEY);
  }

  #isFresh(slot: number, nowMs: number): boolean {
    return nowMs < this.#doubles[slot * HEAD_DOUBLES + EXPIRES_MS];
  }

  /** On ARM, only a store and then a load keep plain accesses from passing in both directions. */
  #fence(): void {
    Atomics.store(this.#fenceWord, 0, 0);
    Atomics.load(this.#fenceWord, 0);
  }
}
