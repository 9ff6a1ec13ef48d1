import assert from "node:assert/strict";
import { Timer, Timers } from "../../../stack/timers.ts";
import { withSeed } from "../../support/seeded.ts";

Deno.test("timers fire once, never early, and within a millisecond", () =>
  withSeed((random) => {
    const timers = new Timers(2 ** 32 - 5000.25);
    const deadlines = new Map();
    let fired = 0;
    const move = (timer) => {
      const delayMs = random.pick([0, 3, 1024, 5000, 1e6, Infinity]) * (random.fraction() + 1e-9);
      timers.set(timer, timers.nowMs + delayMs);
      deadlines.set(timer, timers.nowMs + delayMs);
    };
    const onTimer = (timer) => {
      const lateMs = timers.nowMs - deadlines.get(timer);
      assert(lateMs >= 0 && lateMs <= 1, `${lateMs} ms late`);
      deadlines.set(timer, Infinity);
      fired++;
      if (random.chance(0.5)) move(timer);
    };
    const all = Array.from({ length: 200 }, () => new Timer({ onTimer }));
    for (let step = 0; step < 50_000 || timers.nextDeadlineMs !== Infinity; step++) {
      if (step < 50_000) move(random.pick(all));
      const stepMs = step < 50_000 ? random.pick([0.3, 50, 3000]) : Infinity;
      timers.nowMs = Math.min(timers.nowMs + stepMs, timers.nextDeadlineMs);
      timers.fire();
    }
    assert(fired > 10_000);
    assert([...deadlines.values()].every((deadline) => deadline === Infinity));
  }));
