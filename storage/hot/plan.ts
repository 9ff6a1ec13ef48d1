/** The hot tier's shared memory, which the main thread makes once. */
import { POPULARITY_BYTES } from "./popularity.ts";
import { createRegion, type Region } from "./store.ts";

/** Can be cloned to a worker. */
export interface HotPlan {
  readonly popularity: SharedArrayBuffer;
  readonly region: Region;
}

/** Gives null if `bytes` has room for nothing. A page costs memory only once it is written. */
export function prepareHot(bytes: number): HotPlan | null {
  const region = createRegion(bytes);
  return region && { popularity: new SharedArrayBuffer(POPULARITY_BYTES), region };
}
