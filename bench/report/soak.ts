/** The verdict on a soak. */
import type { Soak } from "./results.ts";
import { lateGrowth, median } from "../measure/statistics.ts";
import { format } from "./tables.ts";

/** The most that the second half may add, as a share of its median, and still be called flat. */
const FLAT_SHARE = 0.02;
/** Open files come and go with the responses under way. */
const SPARE_DESCRIPTORS = 16;

export function judgeSoak(soak: Soak): { passed: boolean; summary: string } {
  const { megabytes, descriptors, connections, responses, errors } = soak;
  const level = (samples: readonly number[]) => median(samples.slice(samples.length >> 1));
  const flat = lateGrowth(megabytes) <= FLAT_SHARE * level(megabytes) &&
    lateGrowth(descriptors) <= FLAT_SHARE * level(descriptors) + SPARE_DESCRIPTORS;
  const count = (value: number) => Math.round(value).toLocaleString("en-US");
  const verdict = responses === 0 ? "Nothing was served" : flat ? "Flat" : "Not flat";
  return {
    passed: flat && errors === 0 && responses > 0,
    summary: `${verdict}: ${format(megabytes.length * soak.sampleSeconds / 60)} minutes, ` +
      `${count(connections)} connections, ${count(responses)} whole responses, ${errors} errors. ` +
      `Over the second half, memory was ${format(level(megabytes))} MB with a trend of ` +
      `${format(lateGrowth(megabytes))} MB, and open descriptors ${count(level(descriptors))} ` +
      `with a trend of ${count(lateGrowth(descriptors) || 0)}.`,
  };
}
