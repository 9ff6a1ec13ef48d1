import type { ReadListener } from "../../storage/types.ts";
import { BLOCK_BYTES, blockFloor, type Chunk } from "./chunk.ts";
import { Counter, Histogram } from "../metrics.ts";
import type { SendContext } from "./context.ts";

export interface FetchListener {
  onFetched(fetch: Fetch, ok: boolean): void;
}

/**
 * A range of the stream on its way from its source to the wire. If it reads, it owns a buffer, which
 * goes back to the pool only once the read has finished, whatever became of the flow.
 */
export class Fetch implements ReadListener {
  readonly chunk: Chunk;
  readonly from: number;
  readonly to: number;
  /** Whether these bytes have been sent before. */
  readonly again: boolean;
  reading = false;
  /** Where the first record's plaintext lies once it has been read. */
  plaintext = -1;
  next: Fetch | null = null;
  readonly #context: SendContext;
  readonly #listener: FetchListener;
  #buffer = -1;
  #startedAtMs = 0.5;

  constructor(
    context: SendContext,
    listener: FetchListener,
    chunk: Chunk,
    from: number,
    to: number,
    again: boolean,
  ) {
    this.#context = context;
    this.#listener = listener;
    this.chunk = chunk;
    this.from = from;
    this.to = to;
    this.again = again;
  }

  /** Reads the blocks that hold its records. The scheduler must have admitted it. */
  read(): void {
    const { pool, metrics, timers } = this.#context;
    const file = this.chunk.file!;
    const start = this.chunk.sourceStart(this.from);
    const aligned = blockFloor(start);
    const length = (this.chunk.sourceEnd(this.to) - aligned) | 0;
    const diskBytes = blockFloor(length + BLOCK_BYTES - 1);
    metrics.add(Counter.diskReads);
    metrics.add(Counter.diskReadBytes, diskBytes);
    if (this.again) metrics.add(Counter.refetchBytes, diskBytes);
    this.#buffer = pool.take();
    this.plaintext = this.#buffer + ((start - aligned) | 0);
    this.#startedAtMs = timers.nowMs;
    this.reading = true;
    file.retain();
    file.read(aligned, length, this.#buffer, this);
  }

  onRead(ok: boolean): void {
    const { metrics, timers } = this.#context;
    // A batch of completions takes milliseconds to send, and TCP times each transmission.
    timers.refresh();
    metrics.observe(Histogram.diskLatency, timers.nowMs - this.#startedAtMs);
    this.reading = false;
    this.chunk.file!.release();
    this.#listener.onFetched(this, ok);
  }

  /** Returns the buffer, unless the disk still has it: then call this again from `onFetched`. */
  release(): void {
    if (this.reading || this.#buffer < 0) return;
    this.#context.staging.flush();
    this.#context.pool.give(this.#buffer);
    this.#buffer = -1;
  }
}
