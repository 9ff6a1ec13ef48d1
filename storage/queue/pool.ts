import type { BufferPool } from "../types.ts";

/**
 * `lifo` hands out the buffer that came back last, which is the likeliest to be in the CPU's
 * cache. `fifo` exists to measure what that is worth.
 */
export type PoolOrder = "lifo" | "fifo";

/** Equal buffers cut from one region. */
export class Pool implements BufferPool {
  readonly bufferBytes: number;
  readonly capacity: number;
  available: number;
  readonly #start: number;
  readonly #fifo: boolean;
  /** A circle of free buffers: `available` of them, from `#next` on. */
  readonly #free: Int32Array;
  readonly #taken: Uint8Array;
  #next = 0;

  constructor(start: number, capacity: number, bufferBytes: number, order: PoolOrder = "lifo") {
    this.bufferBytes = bufferBytes;
    this.capacity = this.available = capacity;
    this.#start = start;
    this.#fifo = order === "fifo";
    this.#free = Int32Array.from({ length: capacity }, (_, index) => index);
    this.#taken = new Uint8Array(capacity);
  }

  take(): number {
    if (this.available === 0) throw new RangeError("Cannot take a buffer: the pool is empty");
    const index = this.#free[this.#next];
    this.#next = (this.#next + 1) % this.capacity;
    this.available--;
    this.#taken[index] = 1;
    return this.#start + index * this.bufferBytes;
  }

  give(buffer: number): void {
    const index = (buffer - this.#start) / this.bufferBytes;
    // A buffer given twice would later carry one client's bytes to another.
    if (this.#taken[index] !== 1) throw new RangeError(`Cannot give back ${buffer}: not taken`);
    this.#taken[index] = 0;
    if (this.#fifo) {
      this.#free[(this.#next + this.available) % this.capacity] = index;
    } else {
      this.#next = (this.#next + this.capacity - 1) % this.capacity;
      this.#free[this.#next] = index;
    }
    this.available++;
  }
}
