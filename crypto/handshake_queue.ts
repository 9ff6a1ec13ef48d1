/**
 * Decides whose public-key work runs next, and how many handshakes hold OpenSSL's state.
 *
 * A whole ClientHello waits, first in, first out, for one of `handshakes` places. While some
 * wait, the oldest holder loses its place once it has had it for the grace time. That time is long,
 * so that a crowd of slow but real clients all finish. It shrinks with each handshake that takes a
 * place and never finishes, so that stalled ones are turned out as fast as they come.
 */
import type { TlsLimits } from "./limits.ts";

/** A fifth of handshakes may fail before the grace time falls. */
const GRACE_LOSS = 0.98;
const GRACE_GAIN = 1.005;
/** Later flights that may run as they arrive, since clients could save theirs up for one moment. */
const MAX_CREDITS = 32;
/** After a crowd of this size, the heap that it used is worth giving back. */
const CROWD = 128;

export interface QueuedHandshake {
  /** Does the work that it queued for. */
  takeTurn(): void;
  /** It has lost its place, and must call `leave`. */
  evict(): void;
}

/** A set in order of arrival. Unlike `Set`, it finds its first member in constant time. */
class Line {
  readonly #links = new Map<QueuedHandshake, Link>();
  first: Link | null = null;
  #last: Link | null = null;

  get size(): number {
    return this.#links.size;
  }

  add(handshake: QueuedHandshake, sinceMs: number): void {
    const link: Link = { handshake, sinceMs, previous: this.#last, next: null };
    if (this.#last === null) this.first = link;
    else this.#last.next = link;
    this.#last = link;
    this.#links.set(handshake, link);
  }

  delete(handshake: QueuedHandshake): boolean {
    const link = this.#links.get(handshake);
    if (link === undefined) return false;
    if (link.previous === null) this.first = link.next;
    else link.previous.next = link.next;
    if (link.next === null) this.#last = link.previous;
    else link.next.previous = link.previous;
    return this.#links.delete(handshake);
  }
}

interface Link {
  readonly handshake: QueuedHandshake;
  readonly sinceMs: number;
  previous: Link | null;
  next: Link | null;
}

export class HandshakeQueue {
  readonly #limits: TlsLimits;
  readonly #nowMs: () => number;
  readonly #onCrowdGone: () => void;
  readonly #newcomers = new Line();
  readonly #holders = new Line();
  /** Holders whose next flight has come. They go first, since they free a place. */
  readonly #returning = new Line();
  #graceMs: number;
  #credits = MAX_CREDITS;
  #bufferedBytes = 0;
  #crowded = false;

  constructor(limits: TlsLimits, nowMs: () => number, onCrowdGone: () => void) {
    this.#limits = limits;
    this.#nowMs = nowMs;
    this.#onCrowdGone = onCrowdGone;
    this.#graceMs = limits.handshakeGraceMs;
  }

  get waiting(): number {
    return this.#newcomers.size;
  }

  get inProgress(): number {
    return this.#holders.size;
  }

  get bufferedBytes(): number {
    return this.#bufferedBytes;
  }

  /** How long until `runNext` has something to do: 0 for now, Infinity if nobody waits. */
  get delayMs(): number {
    if (this.#returning.first !== null) return 0;
    if (this.#newcomers.first === null) return Infinity;
    if (this.#holders.size < this.#limits.handshakes) return 0;
    return Math.max(0, this.#holders.first!.sinceMs + this.#graceMs - this.#nowMs());
  }

  /** Counts input that handshakes hold, or no longer hold. Returns whether all of it fits. */
  buffer(bytes: number): boolean {
    this.#bufferedBytes += bytes;
    return this.#bufferedBytes <= this.#limits.handshakeMemoryBytes;
  }

  /** Queues a whole ClientHello. Returns false if the queue is full. */
  join(handshake: QueuedHandshake): boolean {
    if (this.#newcomers.size >= this.#limits.waitingHandshakes) return false;
    this.#newcomers.add(handshake, 0);
    return true;
  }

  /** Returns true if a holder may do more public-key work at once. If not, it is queued. */
  proceed(handshake: QueuedHandshake): boolean {
    if (this.#credits === 0) {
      this.#returning.add(handshake, 0);
      return false;
    }
    this.#credits--;
    return true;
  }

  leave(handshake: QueuedHandshake, finished: boolean): void {
    this.#newcomers.delete(handshake);
    this.#returning.delete(handshake);
    if (this.#holders.delete(handshake)) {
      const { minHandshakeGraceMs, handshakeGraceMs } = this.#limits;
      const graceMs = this.#graceMs * (finished ? GRACE_GAIN : GRACE_LOSS);
      this.#graceMs = Math.min(handshakeGraceMs, Math.max(minHandshakeGraceMs, graceMs));
    }
    if (this.#crowded && this.#holders.size + this.#newcomers.size < CROWD / 8) {
      this.#crowded = false;
      this.#onCrowdGone();
    }
  }

  runNext(): void {
    if (this.delayMs > 0) return;
    const { handshake } = this.#returning.first ?? this.#newcomers.first!;
    if (!this.#returning.delete(handshake)) {
      if (this.#holders.size >= this.#limits.handshakes) this.#holders.first!.handshake.evict();
      if (!this.#newcomers.delete(handshake)) return;
      this.#holders.add(handshake, this.#nowMs());
      this.#credits = Math.min(MAX_CREDITS, this.#credits + 2);
      this.#crowded ||= this.#holders.size >= CROWD;
    }
    handshake.takeTurn();
  }

  /** Turns out every handshake that holds a place or waits for one. */
  evictAll(): void {
    for (const line of [this.#newcomers, this.#holders]) {
      while (line.first !== null) line.first.handshake.evict();
    }
  }
}
