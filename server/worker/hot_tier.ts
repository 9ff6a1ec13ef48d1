/** Joins the hot tier to a worker's counters and its loop. The simulator uses this too. */
import { Counter, type Metrics } from "../../stack/metrics.ts";
import type { Flows } from "../../stack/sendfile/flows.ts";
import type { Timers } from "../../stack/timers.ts";
import type { HotPlan } from "../../storage/hot/plan.ts";
import { withHotTier } from "../../storage/hot/storage.ts";
import type { Memory, Storage } from "../../storage/types.ts";

export interface HotTierParts {
  readonly memory: Memory;
  readonly timers: Timers;
  readonly metrics: Metrics;
  /** They are built later, on top of the storage. */
  readonly flows: () => Flows;
}

export function addHotTier(storage: Storage, plan: HotPlan | null, parts: HotTierParts): Storage {
  const { memory, timers, metrics, flows } = parts;
  // The loop does not sleep while a task is awake, even one with nothing to do.
  const task = { awake: false, waiting: false, nextWaiting: null, pump(): void {} };
  return withHotTier(storage, plan, {
    memory,
    clock: timers,
    wake: () => flows().context.scheduler.wake(task),
    meter: {
      onDiskRead(bytes: number): void {
        metrics.add(Counter.deviceReads);
        metrics.add(Counter.deviceReadBytes, bytes);
      },
      onHit: () => metrics.add(Counter.hotHits),
      onHitBytes: (bytes) => metrics.add(Counter.hotHitBytes, bytes),
      onAdmitted: (bytes) => metrics.add(Counter.hotAdmittedBytes, bytes),
    },
  });
}
