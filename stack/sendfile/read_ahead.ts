/**
 * A read costs about the same whatever its size, and a viewer's line takes only a small burst at a
 * time. So a flow reads more than its window has room for, and holds the rest for a moment.
 *
 * - Held bytes are plaintext with no place in the stream yet, so they can be dropped at any time.
 * - What has been sent from a hold stays in it, sealed, and repairs an early loss without a read.
 * - Holds are in order with no gaps, from the next byte of the first span on.
 * - A hold is as large as the flow has shown that it takes in `HOLD_MS`. None outlasts
 *   `readAheadTimeout`, so a slow or paused viewer keeps nothing from the others.
 */
import type { OpenFile, ReadListener } from "../../storage/types.ts";
import { Counter, Histogram } from "../metrics.ts";
import { Timer, type TimerListener } from "../timers.ts";
import { BLOCK_BYTES, blockFloor } from "./chunk.ts";
import type { SendContext } from "./context.ts";
import type { Task } from "./scheduler.ts";
import type { Space } from "./shelf.ts";
import type { Span } from "./span.ts";

const HOLD_MS = 300;
const FIRST_HOLD_BYTES = 128 * 1024;
/** One hold changes the estimate of the rate by at most this factor. */
const MAX_CHANGE = 4;
/** A flow that was too slow for a hold gets another after this many times its size in plain reads. */
const PROBATION = 16;

/** One read ahead: the bytes of a file from `start`, a block boundary, to `end`. */
export class Hold implements ReadListener {
  readonly start: number;
  readonly end: number;
  state: "reading" | "ready" | "failed" = "reading";
  /** When the read began, and once it has finished, when that was. */
  atMs = 0.5;
  /** Where in the stream the first chunk that was cut from it stands. Those are sealed in place. */
  firstPosition = Infinity;
  next: Hold | null = null;
  readonly #context: SendContext;
  readonly #file: OpenFile;
  readonly #space: Space;
  /** Null once the bytes are not wanted. */
  #owner: ReadAhead | null;

  constructor(context: SendContext, owner: ReadAhead, span: Span, start: number, space: Space) {
    const { metrics, timers } = context;
    const length = Math.min(space.bytes, span.end - start) | 0;
    this.start = start;
    this.end = start + length;
    this.atMs = timers.nowMs;
    this.#context = context;
    this.#file = span.file!;
    this.#space = space;
    this.#owner = owner;
    metrics.add(Counter.diskReads);
    metrics.add(Counter.diskReadBytes, blockFloor(length + BLOCK_BYTES - 1));
    this.#file.retain();
    this.#file.read(start, length, space.offset, this);
  }

  /** Where the file's byte at `offset` lies in memory. */
  locate(offset: number): number {
    return this.#space.offset + ((offset - this.start) | 0);
  }

  onRead(ok: boolean): void {
    const { metrics, timers } = this.#context;
    const latencyMs = timers.nowMs - this.atMs;
    metrics.observe(Histogram.diskLatency, latencyMs);
    this.atMs = timers.nowMs;
    this.state = ok ? "ready" : "failed";
    this.#file.release();
    if (this.#owner === null) this.release();
    else this.#owner.onRead(latencyMs);
  }

  /** The memory goes back once the disk, and any frame that points into it, are done with it. */
  release(): void {
    this.#owner = null;
    if (this.state === "reading") return;
    this.#context.staging.flush();
    this.#space.shelf.give(this.#space);
  }
}

export class ReadAhead implements TimerListener {
  first: Hold | null = null;
  readonly #context: SendContext;
  readonly #task: Task;
  readonly #timer: Timer = new Timer(this);
  #last: Hold | null = null;
  #count = 0;
  /** How far into the file the flow has come. */
  #offset = 0;
  /** How fast the flow takes bytes that are at hand. */
  #bytesPerMs = FIRST_HOLD_BYTES / HOLD_MS;
  #latencyMs = 0.5;
  #usedUpAtMs = 0.5;

  constructor(context: SendContext, task: Task) {
    this.#context = context;
    this.#task = task;
  }

  /**
   * Begins to read ahead, if that is better than reading just the `grant` that the window has room
   * for. Nothing may be held, and the scheduler must have admitted a read.
   */
  begin(span: Span, grant: number): boolean {
    const bytes = this.#bytesPerMs * HOLD_MS;
    if (bytes < this.#context.shelves.unitBytes / 2) {
      this.#bytesPerMs += grant / PROBATION / HOLD_MS;
      return false;
    }
    this.#offset = span.offset;
    return grant < bytes && this.#read(span, blockFloor(span.offset));
  }

  /** Lets go of what `span` has passed, and reads on in time for the flow not to wait. */
  advance(span: Span): void {
    const { limits, scheduler, timers } = this.#context;
    const hold = this.first!;
    this.#offset = span.offset;
    if (span.offset === hold.end) {
      const ms = timers.nowMs - Math.max(hold.atMs, this.#usedUpAtMs);
      // The short end of a span says little.
      if (hold.end < span.end || ms > HOLD_MS) this.#estimate(hold.end - hold.start, ms);
      this.#usedUpAtMs = timers.nowMs;
      this.#shift();
    }
    const end = this.#last?.end ?? hold.end;
    if (end === span.end || this.#count >= limits.readsPerConnection) return;
    const due = end - span.offset <= this.#bytesPerMs * 2 * (this.#latencyMs + timers.tickMs);
    const worthwhile = this.#bytesPerMs * HOLD_MS >= this.#context.shelves.unitBytes / 2;
    if (due && worthwhile && scheduler.isFree(span.file!.disk)) this.#read(span, end);
  }

  onRead(latencyMs: number): void {
    this.#latencyMs = Math.max(latencyMs, 0.75 * this.#latencyMs);
    this.#watchFirst();
    this.#context.scheduler.wake(this.#task);
  }

  /** The first hold is too old. */
  onTimer(): void {
    const passed = Math.max(0, this.#offset - this.first!.start);
    this.#bytesPerMs = passed / this.#context.limits.readAheadTimeoutMs;
    this.clear();
    this.#context.scheduler.wake(this.#task);
  }

  clear(): void {
    while (this.first !== null) this.#shift();
  }

  #read(span: Span, start: number): boolean {
    const space = this.#context.shelves.take(this.#bytesPerMs * HOLD_MS, span.end - start);
    if (space === null) return false;
    const hold = new Hold(this.#context, this, span, start, space);
    if (this.#last === null) this.first = hold;
    else this.#last.next = hold;
    this.#last = hold;
    this.#count++;
    return true;
  }

  #estimate(bytes: number, ms: number): void {
    const before = this.#bytesPerMs;
    this.#bytesPerMs = Math.max(before / MAX_CHANGE, Math.min(bytes / ms, before * MAX_CHANGE));
  }

  #shift(): void {
    const hold = this.first!;
    this.first = hold.next;
    if (hold.next === null) this.#last = null;
    this.#count--;
    hold.release();
    this.#watchFirst();
  }

  #watchFirst(): void {
    const { timers, limits } = this.#context;
    const ready = this.first !== null && this.first.state !== "reading";
    timers.set(this.#timer, ready ? this.first!.atMs + limits.readAheadTimeoutMs : Infinity);
  }
}
