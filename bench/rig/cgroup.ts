/** A memory cgroup (version 1 or 2) that keeps a server's page cache small. */
import { field, readIfPresent } from "./counters.ts";

const ROOT = "/sys/fs/cgroup";
const ADJUST_MS = 100;
const REMOVAL_TRIES = 2000;

export class MemoryGroup implements Disposable {
  readonly #path: string;
  readonly #version1: boolean;
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor() {
    const name = `penstock-bench-${crypto.randomUUID().slice(0, 8)}`;
    const own = Deno.readTextFileSync("/proc/self/cgroup").match(/^\d+:memory:(.*)$/m)?.[1];
    this.#version1 = own !== undefined;
    // Version 2 gives no controller to the children of a group that has processes, as ours has.
    this.#path = this.#version1 ? `${ROOT}/memory${own}/${name}` : `${ROOT}/${name}`;
    Deno.mkdirSync(this.#path);
    if (!this.#read("memory.stat")) {
      Deno.removeSync(this.#path);
      throw new Error(`No memory controller: write +memory to ${ROOT}/cgroup.subtree_control`);
    }
  }

  /** The words that run a command in the group. The command keeps the process id. */
  get prefix(): string[] {
    return ["sh", "-c", 'echo $$ > "$0" && exec "$@"', `${this.#path}/cgroup.procs`];
  }

  get pids(): number[] {
    return this.#read("cgroup.procs").split("\n").filter(Boolean).map(Number);
  }

  get cacheBytes(): number {
    return field(this.#read("memory.stat"), this.#version1 ? "cache" : "file");
  }

  /**
   * Keeps the limit at `bytes` above all that the group uses apart from page cache, so that a
   * server's own memory for its connections is never squeezed.
   */
  limitCache(bytes: number): void {
    const [usage, limit] = this.#version1
      ? ["memory.usage_in_bytes", "memory.limit_in_bytes"]
      : ["memory.current", "memory.max"];
    const adjust = () => {
      const ownBytes = Math.max(0, Number(this.#read(usage)) - this.cacheBytes);
      try {
        Deno.writeTextFileSync(`${this.#path}/${limit}`, `${Math.round(ownBytes + bytes)}`);
      } catch {
        // Pages that sockets hold cannot be reclaimed yet. The old limit stands until next time.
      }
    };
    adjust();
    this.#timer = setInterval(adjust, ADJUST_MS);
  }

  /** Kills the group's processes and removes it. */
  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    for (let tries = 1;; tries++) {
      for (const pid of this.pids) {
        try {
          Deno.kill(pid, "SIGKILL");
        } catch {
          // It has just ended.
        }
      }
      try {
        return Deno.removeSync(this.#path);
      } catch (error) {
        if (tries === REMOVAL_TRIES) throw error;
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      }
    }
  }

  #read(file: string): string {
    return readIfPresent(`${this.#path}/${file}`);
  }
}
