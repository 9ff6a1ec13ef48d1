import type { Arena } from "../../ffi/arena.ts";
import { disk } from "../../ffi/disk.ts";
import { check, system } from "../../ffi/system.ts";
import { type Command, CommandTable, type ExpiringDriver, Lane } from "./driver.ts";

/** Disks beyond this many share lanes. */
const DISK_LANES = 256;

/** Runs commands as blocking calls on the shim's threads. */
export class ThreadDriver implements ExpiringDriver {
  readonly fd: number;
  readonly #table: CommandTable;
  readonly #pool: Deno.PointerObject;
  #open = true;

  constructor(arena: Arena) {
    const shim = disk();
    this.#table = new CommandTable(arena, {
      submit: (commands, count) => shim.ps_threads_submit(this.#pool, commands, count),
      collect: (completions, most) => shim.ps_threads_reap(this.#pool, completions, most),
    });
    this.fd = check(system().ps_event_open(), "Cannot start the disk threads");
    const pool = shim.ps_threads_open(arena.pointer, this.fd, Lane.firstDisk + DISK_LANES);
    if (pool === null) {
      system().ps_close(this.fd);
      throw new Error("Cannot start the disk threads: out of memory");
    }
    this.#pool = pool;
  }

  get outstanding(): number {
    return this.#table.outstanding;
  }

  push(command: Command): void {
    this.#table.push(command);
  }

  sync(): void {
    this.#table.sync();
  }

  reap(): number {
    return this.#table.reap();
  }

  expire(lane: number): number {
    return disk().ps_threads_expire(this.#pool, lane);
  }

  [Symbol.dispose](): void {
    if (!this.#open) return;
    this.#open = false;
    this.sync();
    disk().ps_threads_stop(this.#pool);
    while (this.reap() > 0);
    disk().ps_threads_close(this.#pool);
    system().ps_close(this.fd);
  }
}
