/**
 * Keeps the device's own queue short. Where it is the bottleneck, as behind a shaper, windows would
 * grow until that queue was full, and everything else that the host sends would wait behind it. So
 * while it holds more than a few milliseconds, connections wait here, and take turns as it drains.
 */
import type { IpService } from "../ip/types.ts";
import { Timer, type TimerListener, type Timers } from "../timers.ts";

/** How much the queue may hold beyond one tick, and what it may hold however slowly it drains. */
const DELAY_MS = 3;
const MIN_LIMIT_BYTES = 64 * 1024;
const MIN_TURN_BYTES = 16 * 1024;
/** A handshake, a header or a playlist waits for no turn. */
export const UNQUEUED_BYTES = 8 * 1024;
/** The estimate of the rate rises quickly, and falls over this long. */
const RATE_MEMORY_MS = 16;
/** A queue that has been short, or has refused nothing, for this long is trusted again. */
const CALM_MS = 1000;

export interface DeviceUser {
  /** The queue's own: what its turn allows, or -1 while it waits for one. */
  turnBytes: number;
  nextInTurn: DeviceUser | null;
  onTurn(): void;
}

export class DeviceQueue implements TimerListener {
  readonly #ip: IpService;
  readonly #timers: Timers;
  readonly #timer: Timer = new Timer(this);
  #first: DeviceUser | null = null;
  #last: DeviceUser | null = null;
  #waiting = 0;
  /** What may still be added before the next look. */
  #credit = Infinity;
  /** What the queue held at the last look, and what has been added since. */
  #queuedBytes = 0.5;
  #bytesPerMs = 0.5;
  /** What it held when it last refused a frame, less a margin. */
  #capacityBytes = Infinity;
  #lookedAtMs = 0.5;
  #longAtMs = -Infinity;
  #refusedAtMs = -Infinity;

  constructor(ip: IpService, timers: Timers) {
    this.#ip = ip;
    this.#timers = timers;
  }

  /** How many of `bytes` may go now. After a zero, `onTurn` follows. */
  allow(user: DeviceUser, bytes: number): number {
    if (this.#credit === Infinity) return bytes;
    let allowed = user.turnBytes;
    if (allowed > 0) {
      user.turnBytes = 0;
    } else if (allowed === 0 && this.#first === null && this.#credit > 0) {
      allowed = Math.min(bytes, Math.max(this.#credit, MIN_TURN_BYTES));
      this.#credit -= allowed;
    } else if (allowed === 0) {
      this.#enqueue(user);
    }
    return Math.max(0, Math.min(bytes, allowed));
  }

  onSent(bytes: number): void {
    this.#queuedBytes += bytes;
  }

  /** The queue was full at `backlogBytes`. */
  onRefused(backlogBytes: number): void {
    this.#capacityBytes = backlogBytes / 2;
    this.#refusedAtMs = this.#longAtMs = this.#timers.nowMs;
    this.#credit = 0;
  }

  /** Asks the device, at most once a millisecond. Call it before a turn's sending, not after. */
  look(): void {
    const { nowMs, tickMs } = this.#timers;
    const elapsedMs = nowMs - this.#lookedAtMs;
    if (elapsedMs < 0.9 || (this.#queuedBytes === 0 && this.#credit === Infinity)) return;
    const backlog = this.#ip.backlogBytes();
    const rate = Math.max(0, this.#queuedBytes - backlog) / elapsedMs;
    const weight = rate > this.#bytesPerMs ? 0.25 : Math.min(1, elapsedMs / RATE_MEMORY_MS);
    this.#bytesPerMs += weight * (rate - this.#bytesPerMs);
    this.#queuedBytes = backlog;
    this.#lookedAtMs = nowMs;

    const wanted = Math.max(MIN_LIMIT_BYTES, this.#bytesPerMs * (DELAY_MS + tickMs));
    const limit = Math.min(
      wanted,
      nowMs - this.#refusedAtMs < CALM_MS ? this.#capacityBytes : wanted,
    );
    if (backlog > limit / 2 || this.#first !== null) this.#longAtMs = nowMs;
    this.#credit = nowMs - this.#longAtMs < CALM_MS ? limit - backlog : Infinity;
    if (this.#first !== null) this.#giveTurns();
  }

  onTimer(): void {
    this.look();
    if (this.#first !== null) this.#timers.set(this.#timer, this.#timers.nowMs + 0.5);
  }

  #enqueue(user: DeviceUser): void {
    user.turnBytes = -1;
    if (this.#last === null) {
      this.#first = user;
      this.#timers.set(this.#timer, this.#timers.nowMs + 0.5);
    } else {
      this.#last.nextInTurn = user;
    }
    this.#last = user;
    this.#waiting++;
  }

  #giveTurns(): void {
    const turnBytes = Math.ceil(Math.max(MIN_TURN_BYTES, this.#credit / this.#waiting)) | 0;
    while (this.#first !== null && this.#credit > 0) {
      const user = this.#first;
      this.#first = user.nextInTurn;
      if (this.#first === null) this.#last = null;
      this.#waiting--;
      this.#credit -= turnBytes;
      user.nextInTurn = null;
      user.turnBytes = turnBytes;
      user.onTurn();
    }
  }
}
