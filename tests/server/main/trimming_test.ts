import assert from "node:assert/strict";
import { CROWD_CONNECTIONS, trimWhileCrowded } from "../../../server/main/trimming.ts";
import { until } from "../../support/server.ts";

Deno.test("the C heap is trimmed only while a crowd is connected", async () => {
  const counts = [0, CROWD_CONNECTIONS - 1, CROWD_CONNECTIONS, 0];
  const trimmedAt = [];
  let count;
  using _trimming = trimWhileCrowded(() => count = counts.shift() ?? 0, {
    intervalMs: 1,
    trim: () => trimmedAt.push(count),
  });
  await until("every count to be read", () => counts.length === 0);
  assert.deepEqual(trimmedAt, [CROWD_CONNECTIONS]);
});
