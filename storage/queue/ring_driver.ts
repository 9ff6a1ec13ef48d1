import type { Arena } from "../../ffi/arena.ts";
import { disk, Errno } from "../../ffi/disk.ts";
import { system, SystemError } from "../../ffi/system.ts";
import { BATCH_COMMANDS, Command, CommandTable, type ExpiringDriver, Operation } from "./driver.ts";
import { ThreadDriver } from "./thread_driver.ts";

/** Linux 5.19: a completion waits for our next system call, and does not interrupt the loop. */
const COOP_TASKRUN = 1 << 8;
/** A command that fails early does not hold back the ones after it. */
const SUBMIT_ALL = 1 << 7;
/** Entries with room for an NVMe command and its result. */
const SQE128_CQE32 = (1 << 10) | (1 << 11);

/** Opens a ring, or returns the positive errno of the refusal. */
function openRing(base: Deno.PointerValue, passthrough: boolean): Deno.PointerObject | number {
  const error = new Int32Array(1);
  for (const tuning of [COOP_TASKRUN | SUBMIT_ALL, 0]) {
    const flags = tuning | (passthrough ? SQE128_CQE32 : 0);
    const ring = disk().ps_ring_open(base, BATCH_COMMANDS, flags, error);
    if (ring !== null) return ring;
    if (error[0] !== -Errno.EINVAL) break;
  }
  return -error[0];
}

/** Returns 0 if this process can have a ring, else the positive errno. */
export function probeRing(passthrough: boolean): number {
  const ring = openRing(null, passthrough);
  if (typeof ring === "number") return ring;
  disk().ps_ring_close(ring);
  return 0;
}

/**
 * Runs commands through io_uring. Those that need a thread go to a `ThreadDriver`, whose event the
 * ring watches, so that there is one descriptor to sleep on.
 */
export class RingDriver implements ExpiringDriver {
  readonly fd: number;
  readonly #table: CommandTable;
  readonly #ring: Deno.PointerObject;
  readonly #threads: ThreadDriver;
  readonly #watch = new Command({ onResult: () => this.#onThreadsReady() });
  #watching = false;
  #open = true;

  constructor(arena: Arena, passthrough: boolean) {
    const shim = disk();
    this.#table = new CommandTable(arena, {
      submit: (commands, count) => shim.ps_ring_submit(this.#ring, commands, count),
      collect: (completions, most) => shim.ps_ring_reap(this.#ring, completions, most),
    });
    this.#threads = new ThreadDriver(arena);
    const ring = openRing(arena.pointer, passthrough);
    if (typeof ring === "number") {
      this.#threads[Symbol.dispose]();
      throw new SystemError("Cannot set up io_uring", ring);
    }
    this.#ring = ring;
    this.fd = shim.ps_ring_fd(ring);
    this.#watch.operation = Operation.watch;
    this.#watch.fd = this.#threads.fd;
  }

  /** Pins a region once, in place of once for each read. Returns 0 or a negative errno. */
  register(offset: number, bytes: number): number {
    return disk().ps_ring_register(this.#ring, offset, bytes);
  }

  push(command: Command): void {
    if (command.operation < Operation.lookup) return this.#table.push(command);
    this.#threads.push(command);
    this.#threads.sync();
    this.#watchThreads();
  }

  sync(): void {
    this.#table.sync();
  }

  reap(): number {
    return this.#table.reap();
  }

  expire(lane: number): number {
    return this.#threads.expire(lane);
  }

  #watchThreads(): void {
    if (this.#watching || this.#threads.outstanding === 0) return;
    this.#watching = true;
    this.#table.push(this.#watch);
  }

  #onThreadsReady(): void {
    this.#watching = false;
    if (!this.#open) return;
    this.#threads.reap();
    this.#watchThreads();
  }

  [Symbol.dispose](): void {
    if (!this.#open) return;
    this.#open = false;
    if (this.#watching) system().ps_event_signal(this.#threads.fd);
    while (this.#table.outstanding > 0) {
      this.sync();
      if (this.reap() === 0) disk().ps_await_readable(this.fd, 100);
    }
    this.#threads[Symbol.dispose]();
    disk().ps_ring_close(this.#ring);
  }
}
