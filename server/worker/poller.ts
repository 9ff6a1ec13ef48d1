import type { Arena } from "../../ffi/arena.ts";
import { check, system } from "../../ffi/system.ts";

/** `struct pollfd`: an int32 descriptor, then int16 events asked for and returned. */
const POLLFD_BYTES = 8;
const POLLIN = 1;
const EINTR = 4;
const MAX_WAIT_MS = 600_000;

/** The loop's view of the system: the time, and one wait on all of its descriptors. */
export class Poller {
  readonly #system = system();
  readonly #arena: Arena;
  readonly #controlFd: number;
  readonly #table: number;
  readonly #count: number;
  readonly #clock: number;

  constructor(arena: Arena, controlFd: number, fds: readonly number[]) {
    this.#arena = arena;
    this.#controlFd = controlFd;
    this.#count = fds.length + 1;
    this.#table = arena.allocate(this.#count * POLLFD_BYTES);
    this.#clock = arena.allocate(8);
    [controlFd, ...fds].forEach((fd, index) => {
      arena.view.setInt32(this.#table + index * POLLFD_BYTES, fd, true);
      arena.view.setInt16(this.#table + index * POLLFD_BYTES + 4, POLLIN, true);
    });
  }

  readClockMs(): number {
    this.#system.ps_read_clock(this.#arena.pointer, this.#clock);
    return this.#arena.view.getFloat64(this.#clock, true);
  }

  /** Sleeps until a descriptor is readable. Returns whether the control event was signalled. */
  wait(timeoutMs: number): boolean {
    return this.#poll(this.#count, timeoutMs);
  }

  /** As `wait`, but deaf to everything except the control event. */
  nap(timeoutMs: number): boolean {
    return this.#poll(1, timeoutMs);
  }

  #poll(count: number, timeoutMs: number): boolean {
    const timeoutUs = Math.ceil(Math.max(0, Math.min(timeoutMs, MAX_WAIT_MS)) * 1000) | 0;
    const result = this.#system.ps_wait(this.#arena.pointer, this.#table, count, timeoutUs);
    if (result === -EINTR) return false;
    check(result, "Cannot wait for events");
    return this.#arena.view.getInt16(this.#table + 6, true) !== 0 &&
      this.#system.ps_event_clear(this.#controlFd) === 1;
  }
}
