/** A worker's side of a TAP, packet or netmap link. The main thread owns the devices. */
import type { Arena } from "../../ffi/arena.ts";
import { linkShim, type PortHandle, portPointer } from "../../ffi/link.ts";
import { describeErrno, SystemError } from "../../ffi/system.ts";
import type { HostConfig } from "../ip/config.ts";
import { FrameBatch, type FrameQueue, type Link } from "../ip/link.ts";
import { Capture, CAPTURE_ARENA_BYTES, type CapturePlan } from "./capture.ts";
import { Mailbox, type MailboxPlan } from "./mailbox.ts";

/** What a link and the `IpHost` on it take from the arena, at most. */
export const LINK_ARENA_BYTES: number = FrameBatch.AREA_BYTES + CAPTURE_ARENA_BYTES + (64 << 10);

export interface LinkPlan {
  readonly device: string;
  readonly host: HostConfig;
  /** The queues that this worker receives from. It transmits on the first. */
  readonly queues: readonly PortHandle[];
  readonly takesWholeFrames: boolean;
  readonly frameLimits?: Int32Array;
  readonly mailbox: MailboxPlan | null;
  readonly capture: CapturePlan | null;
}

/** The int32 fields of the shim's `struct link_batch`. */
const [TABLE, COUNT, MAX_COUNT, NEXT, END, LOST, FIELDS] = [0, 1, 2, 3, 4, 5, 6];

/** The shim's `LINK_FAULTED`, and the int32 fields of its `struct link_fault`. */
const FAULTED = 1 << 8;
const [SEND_ERRNO, FAILED_FRAMES, OFFLOAD_ERRNO, FAULT_FIELDS] = [0, 1, 2, 3];
const ERROR_LOG_INTERVAL_MS = 10_000;

type Log = (line: string) => void;

export function openLink(plan: LinkPlan, arena: Arena, log: Log = () => {}): Link {
  return new DeviceLink(plan, arena, log);
}

class DeviceLink implements Link {
  readonly fds: readonly number[];
  readonly takesWholeFrames: boolean;
  readonly frameLimits: Int32Array | undefined;
  failed = 0;
  readonly #shim = linkShim();
  readonly #device: string;
  readonly #arena: Arena;
  readonly #queues: readonly Deno.PointerValue[];
  readonly #mailbox: Mailbox | null;
  readonly #capture: Capture | null;
  readonly #state: number;
  readonly #log: Log;
  readonly #fault = new Int32Array(FAULT_FIELDS);
  #loggedAtMs = -Infinity;
  #firstQueue = 0;

  constructor(plan: LinkPlan, arena: Arena, log: Log) {
    this.#log = log;
    this.frameLimits = plan.frameLimits;
    this.takesWholeFrames = plan.takesWholeFrames;
    this.#device = plan.device;
    this.#arena = arena;
    this.#queues = plan.queues.map(portPointer);
    this.#mailbox = plan.mailbox && new Mailbox(plan.mailbox, arena);
    this.#capture = plan.capture && new Capture(plan.capture, arena);
    this.#state = arena.allocate(FIELDS * 4);
    const { ps_link_fd, ps_link_watch_fd } = this.#shim;
    const fds = this.#queues.flatMap((queue) => [ps_link_fd(queue), ps_link_watch_fd(queue)])
      .filter((fd) => fd >= 0);
    this.fds = this.#mailbox === null ? fds : [...fds, this.#mailbox.fd];
  }

  receive(batch: FrameBatch): void {
    const { words, pointer } = this.#arena;
    const queues = this.#queues;
    const state = this.#state >> 2;
    // What the siblings learned goes first, since the frames that follow may need it.
    words[state + NEXT] = batch.area + (this.#mailbox?.collect(batch) ?? 0);
    words[state + END] = batch.area + FrameBatch.AREA_BYTES;
    words[state + TABLE] = batch.table;
    words[state + COUNT] = batch.count;
    words[state + MAX_COUNT] = FrameBatch.MAX_FRAMES;
    words[state + LOST] = 0;
    // The queues take turns at going first, so that a busy one cannot starve the others.
    const first = this.#firstQueue = (this.#firstQueue + 1) % queues.length;
    for (let i = 0; i < queues.length; i++) {
      const queue = queues[(first + i) % queues.length];
      const result = this.#shim.ps_link_receive(queue, pointer, this.#state);
      if (result < 0) throw new SystemError(`Cannot receive from ${this.#device}`, -result);
    }
    batch.count = words[state + COUNT];
    batch.lost = words[state + LOST];
    this.#capture?.addReceived(batch);
  }

  transmit(queue: FrameQueue): number {
    this.#capture?.addQueued(queue);
    const { pieces, ends, count } = queue;
    const { pointer } = this.#arena;
    const result = this.#shim.ps_link_transmit(this.#queues[0], pointer, pieces, ends, count);
    this.failed = result < FAULTED ? 0 : this.#reportFault();
    return result & ~FAULTED;
  }

  /** Returns how many frames were lost to the fault. */
  #reportFault(): number {
    const fault = this.#fault;
    this.#shim.ps_link_take_fault(this.#queues[0], fault);
    if (fault[OFFLOAD_ERRNO] !== 0) {
      const cause = describeErrno(fault[OFFLOAD_ERRNO]);
      this.#log(
        `${this.#device} refuses frames that it must segment (${cause}), ` +
          "so the shim segments them from now on, which costs CPU",
      );
    }
    const nowMs = performance.now();
    if (fault[FAILED_FRAMES] > 0 && nowMs - this.#loggedAtMs >= ERROR_LOG_INTERVAL_MS) {
      this.#loggedAtMs = nowMs;
      this.#log(`Cannot send on ${this.#device}: ${describeErrno(fault[SEND_ERRNO])}`);
    }
    return fault[FAILED_FRAMES];
  }

  wasRefused(frame: number): boolean {
    return this.#shim.ps_link_was_refused(this.#queues[0], frame) === 1;
  }

  backlogBytes(): number {
    return this.#shim.ps_link_backlog(this.#queues[0]);
  }

  share(offset: number, length: number): void {
    this.#mailbox?.post(offset, length);
  }

  /** The devices outlive a worker, so that its replacement can take them over. */
  [Symbol.dispose](): void {}
}
