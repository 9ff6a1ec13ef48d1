import assert from "node:assert/strict";
import { Moderation } from "../../../server/worker/moderation.ts";

Deno.test("wake-ups are moderated only while many connections read often", () => {
  const moderation = new Moderation();
  assert(!moderation.isOn(1000, 0, 500));
  assert(!moderation.isOn(1040, 40, 500));
  assert(moderation.isOn(1080, 240, 500));
  assert(!moderation.isOn(1081, 245, 4));
  assert(moderation.isOn(1082, 250, 500));
  assert(!moderation.isOn(1120, 250, 500));
});
