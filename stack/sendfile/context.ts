import type { BufferPool } from "../../storage/types.ts";
import type { Budget } from "../budget.ts";
import type { Metrics } from "../metrics.ts";
import type { Timers } from "../timers.ts";
import type { Scheduler } from "./scheduler.ts";
import type { Shelves } from "./shelf.ts";
import type { Staging } from "./staging.ts";

export interface FlowLimits {
  readonly handshakeTimeoutMs: number;
  readonly readsPerConnection: number;
  readonly chunksPerConnection: number;
  readonly ledgerMemoryBytes: number;
  readonly readAheadMemoryBytes: number;
  readonly readAheadTimeoutMs: number;
}

export const LEDGER_SHARE_BYTES = 4096;

/** Paces each connection once it has sent its first `rateBurstBytes`. */
export interface RateCap {
  readonly rateCapBytesPerSecond?: number;
  readonly rateBurstBytes: number;
}

/** What all of a worker's send streams share. */
export interface SendContext {
  readonly pool: BufferPool;
  readonly timers: Timers;
  readonly metrics: Metrics;
  readonly limits: FlowLimits;
  readonly rateCap: RateCap;
  /** Counts the bytes of memory in ledgers. */
  readonly ledgers: Budget;
  readonly scheduler: Scheduler;
  readonly shelves: Shelves;
  readonly staging: Staging;
}
