/** Choosing a kind of queue on the main thread, and making one on any thread. */
import type { Arena } from "../../ffi/arena.ts";
import { disk, Errno } from "../../ffi/disk.ts";
import { describeErrno } from "../../ffi/system.ts";
import { CommandQueue } from "./command_queue.ts";
import { type ExpiringDriver, TABLE_ARENA_BYTES } from "./driver.ts";
import type { Log, QueueChoice, QueueKind } from "./types.ts";
import { probeRing, RingDriver } from "./ring_driver.ts";
import { ThreadDriver } from "./thread_driver.ts";

/** What `createQueue` takes from the arena. */
export const QUEUE_ARENA_BYTES: number = 2 * TABLE_ARENA_BYTES;

export interface QueueOptions {
  /** The region that most requests use. It is pinned once, if the limit on locked memory allows. */
  readonly buffers?: { readonly offset: number; readonly bytes: number };
  /** The most requests in flight on each disk. The default is 64. */
  readonly windowRequests?: number;
  readonly log?: Log;
}

export function createQueue(
  kind: QueueKind,
  arena: Arena,
  { buffers, windowRequests = 64, log = () => {} }: QueueOptions = {},
): CommandQueue {
  let driver: ExpiringDriver;
  if (kind === "threads") {
    driver = new ThreadDriver(arena);
  } else {
    const ring = driver = new RingDriver(arena, kind === "nvme");
    const result = buffers ? ring.register(buffers.offset, buffers.bytes) : 0;
    if (result < 0) log(describeUnregistered(-result, buffers!.bytes));
  }
  return new CommandQueue(driver, windowRequests, log);
}

function describeUnregistered(errno: number, bytes: number): string {
  const limitKiB = Math.floor(disk().ps_locked_memory_limit() / 1024);
  const cause = errno === Errno.ENOMEM
    ? `locked memory is limited to ${limitKiB} KiB (ulimit -l), ` +
      `and each worker needs ${Math.ceil(bytes / 1024)} KiB`
    : describeErrno(errno);
  return `Disk buffers are not registered, which costs some CPU: ${cause}`;
}

/** Says why this process cannot have a ring, or returns null if it can. */
export function whyNoRing(passthrough = false): string | null {
  const errno = probeRing(passthrough);
  if (errno === 0) return null;
  const refusal = `io_uring is refused (${describeErrno(errno)})`;
  if (errno === Errno.ENOMEM) return `${refusal}, likely by the limit on locked memory (ulimit -l)`;
  if (errno === Errno.EINVAL && passthrough) return "NVMe passthrough needs Linux 5.19";
  if (errno !== Errno.EPERM && errno !== Errno.ENOSYS && errno !== Errno.EACCES) return refusal;
  return `${refusal}, likely by a seccomp filter such as Docker's, ` +
    "the sysctl kernel.io_uring_disabled, or a kernel before 5.6";
}

/** Settles between `uring` and `threads`. `whyNotNvme` completes the line that `auto` logs. */
export function chooseFileQueue(choice: QueueChoice, whyNotNvme: string, log: Log): QueueKind {
  if (choice === "nvme") throw new Error(`Cannot use the nvme disk queue: ${whyNotNvme}`);
  if (choice === "threads") return choice;
  const refusal = whyNoRing();
  if (choice === "uring") {
    if (refusal !== null) throw new Error(`Cannot use the uring disk queue: ${refusal}`);
    return choice;
  }
  const kind = refusal === null ? "uring" : "threads";
  log(`Disk queue: ${kind}, because ${refusal ?? `io_uring works and ${whyNotNvme}`}`);
  return kind;
}
