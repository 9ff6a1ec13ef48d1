import type { Arena } from "../../ffi/arena.ts";
import type { kernel } from "../../ffi/kernel.ts";
import type { Metrics } from "../metrics.ts";
import type { Timers } from "../timers.ts";
import type { Transport } from "../transport.ts";
import type { Poller } from "./poller.ts";

export interface KernelLimits {
  readonly connections: number;
  readonly stallTimeoutMs: number;
  readonly receiveWindowBytes: number;
  readonly socketUnsentSizeBytes: number;
  readonly lingerMs: number;
}

/** What the sockets of one worker share. */
export interface SocketContext {
  readonly calls: ReturnType<typeof kernel>;
  readonly arena: Arena;
  readonly timers: Timers;
  readonly metrics: Metrics;
  readonly limits: KernelLimits;
  readonly poller: Poller;
  readonly sockets: Set<Transport>;
  /** Offsets of `limits.receiveWindowBytes` of input, and of one system call's tables. */
  readonly input: number;
  readonly scratch: number;
}
