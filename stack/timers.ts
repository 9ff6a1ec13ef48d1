/**
 * The stack's time, and timers that cost O(1) to set, move and cancel.
 *
 * Two wheels hold the timers: a near one of milliseconds and a far one of laps of the near one.
 * A timer sits in a slot at or before its deadline. Moving a deadline later, as each ACK does,
 * leaves it where it is; it is placed again when that slot comes up.
 */

const NEAR_SLOTS = 1024;
const FAR_SLOTS = 256;

/** Milliseconds on a monotonic scale. The loop, or the simulator, advances it. */
export interface Clock {
  readonly nowMs: number;
}

export interface TimerListener {
  onTimer(timer: Timer): void;
}

export class Timer {
  /** Infinity while the timer is not set. Change it through `Timers`. */
  deadlineMs = Infinity;
  readonly listener: TimerListener;
  /** The wheel's own: the slot, or -1, the tick at which that slot comes up, and its list. */
  slot = -1;
  slotTick = 0.5;
  previous: Timer | null = null;
  next: Timer | null = null;

  constructor(listener: TimerListener) {
    this.listener = listener;
  }
}

export class Timers implements Clock {
  // A field with no number at first would be tagged, and V8 would allocate for each new value.
  nowMs = 0.5;
  /** How often the loop looks at the timers and the link, at worst. */
  tickMs = 1;
  /** Near slots first, then far ones. */
  readonly #slots: (Timer | null)[] = Array.from({ length: NEAR_SLOTS + FAR_SLOTS }, () => null);
  /** Every slot up to this whole millisecond has been handled. */
  #tick = 0.5;
  /** No slot before this tick holds a timer. */
  #earliestTick = Infinity;
  #source: (() => number) | null = null;

  constructor(nowMs: number) {
    this.nowMs = nowMs;
    this.#tick = Math.floor(nowMs);
  }

  /** Gives `refresh` a real clock to read. Without one, time moves only when `nowMs` is set. */
  follow(source: () => number): void {
    this.#source = source;
  }

  refresh(): void {
    if (this.#source !== null) this.nowMs = this.#source();
  }

  /** Sets or moves a timer. It fires within a millisecond after the deadline. Infinity cancels. */
  set(timer: Timer, deadlineMs: number): void {
    timer.deadlineMs = deadlineMs;
    if (timer.slot >= 0) {
      if (deadlineMs >= timer.slotTick && deadlineMs !== Infinity) return;
      this.#unlink(timer);
    }
    if (deadlineMs !== Infinity) this.#place(timer);
  }

  cancel(timer: Timer): void {
    this.set(timer, Infinity);
  }

  /** When `fire` next has something to do, at the earliest. Infinity if no timer is set. */
  get nextDeadlineMs(): number {
    return this.#earliestTick;
  }

  /** Calls the listener of every timer that is due at `untilMs`, which never goes back. */
  fire(untilMs: number = this.nowMs): void {
    while (this.#earliestTick <= untilMs) {
      const tick = this.#tick = this.#earliestTick;
      if (tick % NEAR_SLOTS === 0) this.#empty(farSlot(tick));
      this.#empty(tick % NEAR_SLOTS);
      this.#earliestTick = this.#findEarliestTick();
    }
    this.#tick = Math.floor(untilMs);
  }

  #empty(slot: number): void {
    for (let timer = this.#slots[slot]; timer !== null; timer = this.#slots[slot]) {
      this.#unlink(timer);
      if (timer.deadlineMs > this.#tick) {
        this.#place(timer);
      } else {
        timer.deadlineMs = Infinity;
        timer.listener.onTimer(timer);
      }
    }
  }

  #findEarliestTick(): number {
    const lap = lapStart(this.#tick);
    let earliest = Infinity;
    for (let ahead = 1; ahead < FAR_SLOTS && earliest === Infinity; ahead++) {
      const tick = lap + ahead * NEAR_SLOTS;
      if (this.#slots[farSlot(tick)] !== null) earliest = tick;
    }
    const first = this.#tick % NEAR_SLOTS | 0;
    for (let ahead = 1; ahead < NEAR_SLOTS && this.#tick + ahead < earliest; ahead++) {
      if (this.#slots[(first + ahead) % NEAR_SLOTS] !== null) return this.#tick + ahead;
    }
    return earliest;
  }

  #place(timer: Timer): void {
    // It would be due at once for ever, and the worker would hang where it should be replaced.
    if (Number.isNaN(timer.deadlineMs)) throw new RangeError("Cannot set a timer for NaN");
    let tick = Math.max(Math.ceil(timer.deadlineMs), this.#tick + 1);
    const near = tick - this.#tick < NEAR_SLOTS;
    if (!near) tick = lapStart(Math.min(tick, this.#tick + (FAR_SLOTS - 1) * NEAR_SLOTS));
    const slot = near ? tick % NEAR_SLOTS | 0 : farSlot(tick);
    const head = this.#slots[slot];
    timer.slot = slot;
    timer.slotTick = tick;
    timer.next = head;
    if (head !== null) head.previous = timer;
    this.#slots[slot] = timer;
    if (tick < this.#earliestTick) this.#earliestTick = tick;
  }

  #unlink(timer: Timer): void {
    if (timer.previous === null) this.#slots[timer.slot] = timer.next;
    else timer.previous.next = timer.next;
    if (timer.next !== null) timer.next.previous = timer.previous;
    timer.previous = timer.next = null;
    timer.slot = -1;
  }
}

function lapStart(tick: number): number {
  return Math.floor(tick / NEAR_SLOTS) * NEAR_SLOTS;
}

function farSlot(tick: number): number {
  return NEAR_SLOTS + (Math.floor(tick / NEAR_SLOTS) % FAR_SLOTS | 0);
}
