/**
 * Memory that flows read ahead into. It is borrowed from a pool a buffer at a time, lent in runs of
 * equal units, and given back as soon as a buffer has no run left.
 */
import type { BufferPool } from "../../storage/types.ts";
import { BLOCK_BYTES } from "./chunk.ts";

const MIN_UNIT_BYTES = 32 * 1024;
/** A buffer's units are the bits of a small integer. */
const MAX_UNITS = 16;
/** Flows come and go, and each has two runs while it changes over, so a run is less than a share. */
const SHARE = 0.75;

interface Borrowed {
  readonly offset: number;
  /** A bit for each unit that is not lent. */
  free: number;
}

export interface Space {
  readonly offset: number;
  readonly bytes: number;
  readonly shelf: Shelf;
  readonly buffer: Borrowed;
  readonly units: number;
}

export class Shelf {
  readonly unitBytes: number;
  /** How many runs are lent. */
  lent = 0;
  readonly #pool: BufferPool;
  readonly #units: number;
  readonly #allFree: number;
  readonly #mostBuffers: number;
  readonly #borrowed: Borrowed[] = [];
  #freeUnits = 0;

  constructor(pool: BufferPool, mostBuffers: number) {
    const { bufferBytes } = pool;
    const leastBytes = Math.ceil(bufferBytes / MAX_UNITS / BLOCK_BYTES) * BLOCK_BYTES;
    this.unitBytes = Math.max(MIN_UNIT_BYTES, leastBytes);
    this.#pool = pool;
    this.#units = Math.floor(bufferBytes / this.unitBytes);
    this.#allFree = (1 << this.#units) - 1;
    this.#mostBuffers = mostBuffers;
  }

  /** Lends up to `bytes`: less when many share the shelf, and nothing when it is full. */
  take(bytes: number): Space | null {
    const share = Math.ceil(SHARE * this.#mostBuffers * this.#units / (this.lent + 1));
    const borrowed = this.#borrowed;
    let count = Math.min(Math.ceil(bytes / this.unitBytes), share, this.#units);
    for (; count > 0; count--) {
      for (let i = 0; i < borrowed.length && count <= this.#freeUnits; i++) {
        let starts = borrowed[i].free;
        for (let unit = 1; unit < count && starts !== 0; unit++) starts &= starts >> 1;
        if (starts !== 0) return this.#lend(borrowed[i], 31 - Math.clz32(starts & -starts), count);
      }
      if (borrowed.length < this.#mostBuffers && this.#pool.available > 0) {
        const buffer = { offset: this.#pool.take(), free: this.#allFree };
        borrowed.push(buffer);
        this.#freeUnits += this.#units;
        return this.#lend(buffer, 0, count);
      }
    }
    return null;
  }

  give({ buffer, units, bytes }: Space): void {
    // Units given twice would later carry one client's bytes to another.
    if ((buffer.free & units) !== 0) throw new RangeError("Cannot give back a run: not lent");
    this.lent--;
    this.#freeUnits += bytes / this.unitBytes | 0;
    buffer.free |= units;
    if (buffer.free !== this.#allFree) return;
    const last = this.#borrowed.pop()!;
    if (last !== buffer) this.#borrowed[this.#borrowed.indexOf(buffer)] = last;
    this.#freeUnits -= this.#units;
    this.#pool.give(buffer.offset);
  }

  #lend(buffer: Borrowed, first: number, count: number): Space {
    const units = ((1 << count) - 1) << first;
    this.lent++;
    this.#freeUnits -= count;
    buffer.free &= ~units;
    const offset = buffer.offset + first * this.unitBytes;
    return { offset, bytes: count * this.unitBytes, shelf: this, buffer, units };
  }
}

/**
 * All of a worker's memory for reading ahead. Long spans have buffers of their own, which cost
 * nothing until they are first used. The rest borrow read buffers, of which a quarter is never lent,
 * so that reading ahead cannot keep a flow from the reads that it needs.
 */
export class Shelves {
  readonly #small: Shelf;
  readonly #large: Shelf;
  readonly #smallBytes: number;

  constructor(pool: BufferPool, largePool: BufferPool, budgetBytes: number) {
    const large = Math.min(largePool.capacity, Math.floor(budgetBytes / largePool.bufferBytes));
    const left = budgetBytes - large * largePool.bufferBytes;
    this.#small = new Shelf(
      pool,
      Math.floor(Math.min(left / pool.bufferBytes, pool.capacity * 3 / 4)),
    );
    this.#large = new Shelf(largePool, large);
    this.#smallBytes = pool.bufferBytes;
  }

  /** The smallest run. */
  get unitBytes(): number {
    return this.#small.unitBytes;
  }

  get lent(): number {
    return this.#small.lent + this.#large.lent;
  }

  /** Lends up to `bytes`, for a span that has `leftBytes` yet to be read. */
  take(bytes: number, leftBytes: number): Space | null {
    const wanted = Math.min(bytes, leftBytes);
    const large = leftBytes > this.#smallBytes ? this.#large.take(wanted) : null;
    return large ?? this.#small.take(wanted);
  }
}
