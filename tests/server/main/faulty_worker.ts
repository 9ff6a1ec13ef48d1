/**
 * The real worker with faults planted in it. A 404 throws from inside the loop. A 405 does too, and
 * then the disposal that follows throws as well. A 501 fills the heap.
 * `EARLY_FAULTS` stacks throw as soon as they run.
 */
import "../../../server/worker/entry.ts";
import { Stack } from "../../../server/worker/stack.ts";
import { Metrics } from "../../../stack/metrics.ts";

const { countStatus } = Metrics.prototype;
const dispose = Stack.prototype[Symbol.dispose];
let disposalFails = false;

Metrics.prototype.countStatus = function (status) {
  disposalFails = status === 405;
  if (status === 404 || status === 405) throw new Error(`planted fault ${status}`);
  for (const hoard = []; status === 501;) hoard.push({ status });
  countStatus.call(this, status);
};

const { run } = Stack.prototype;
let earlyFaults = Number(Deno.env.get("EARLY_FAULTS") ?? 0);

Stack.prototype.run = function () {
  if (earlyFaults-- > 0) throw new Error("planted fault in the first turn");
  return run.call(this);
};

Stack.prototype[Symbol.dispose] = function () {
  dispose.call(this);
  if (disposalFails) throw new Error("planted fault in disposal");
};
