/**
 * Edge-triggered epoll, and the queue of sockets that are owed a turn. A socket joins the queue on
 * an event or at its own request, so one with more to do waits behind the others.
 */
import type { Arena } from "../../ffi/arena.ts";
import { Epoll, kernel } from "../../ffi/kernel.ts";
import { check, system } from "../../ffi/system.ts";

const EVENTS_PER_TURN = 128;

export interface Pollable {
  /** The poller's own: whether it is in the queue, and the events since its last turn. */
  queued: boolean;
  events: number;
  takeTurn(events: number): void;
}

export class Poller implements Disposable {
  /** Polls readable when `run` has work, once `flush` has been called. */
  readonly fd: number;
  readonly #kernel = kernel();
  readonly #system = system();
  readonly #arena: Arena;
  readonly #eventTable: number;
  /** Each signal is an edge, so this eventfd is never read. */
  readonly #wakeFd: number;
  readonly #watched = new Map<number, Pollable>();
  #queue: (Pollable | null)[] = [];
  #spareQueue: (Pollable | null)[] = [];
  #queueLength = 0;

  constructor(arena: Arena) {
    this.#arena = arena;
    this.#eventTable = arena.allocate(EVENTS_PER_TURN * 8);
    using opened = new DisposableStack();
    const own = (result: number) =>
      opened.adopt(check(result, "Cannot set up epoll"), this.#system.ps_close);
    this.fd = own(this.#kernel.ps_kernel_epoll_open());
    this.#wakeFd = own(this.#system.ps_event_open());
    check(this.#kernel.ps_kernel_watch(this.fd, this.#wakeFd, Epoll.in), "Cannot set up epoll");
    opened.move();
  }

  /** Returns zero or a negative errno. */
  watch(fd: number, events: number, target: Pollable): number {
    const result = this.#kernel.ps_kernel_watch(this.fd, fd, events);
    if (result === 0) this.#watched.set(fd, target);
    return result;
  }

  /**
   * Closing is not enough: a child process holds a copy of each descriptor until it execs, and the
   * old socket's events would reach whichever socket takes its number.
   */
  unwatch(fd: number): void {
    this.#kernel.ps_kernel_unwatch(this.fd, fd);
    this.#watched.delete(fd);
  }

  /** Gives `target` a turn in the next `run`. */
  schedule(target: Pollable): void {
    if (target.queued) return;
    target.queued = true;
    this.#queue[this.#queueLength++] = target;
  }

  /** Gives one turn to each socket that is owed one, and returns how many there were. */
  run(): number {
    const { pointer, words } = this.#arena;
    const count = this.#kernel.ps_kernel_events(
      pointer,
      this.fd,
      this.#eventTable,
      EVENTS_PER_TURN,
    );
    for (let i = 0, word = this.#eventTable >> 2; i < count; i++, word += 2) {
      const target = this.#watched.get(words[word]);
      if (target === undefined) continue;
      target.events |= words[word + 1];
      this.schedule(target);
    }
    const queue = this.#queue;
    const length = this.#queueLength;
    this.#queue = this.#spareQueue;
    this.#spareQueue = queue;
    this.#queueLength = 0;
    for (let i = 0; i < length; i++) {
      const target = queue[i]!;
      const events = target.events;
      queue[i] = null;
      target.queued = false;
      target.events = 0;
      target.takeTurn(events);
    }
    return length;
  }

  /** Keeps the loop from sleeping on turns that are still owed. */
  flush(): void {
    if (this.#queueLength > 0) this.#system.ps_event_signal(this.#wakeFd);
  }

  [Symbol.dispose](): void {
    this.#system.ps_close(this.#wakeFd);
    this.#system.ps_close(this.fd);
  }
}
