/** The hot tier beneath the whole stack, in the simulator. */
import assert from "node:assert/strict";
import { Viewer } from "../../sim/viewer.ts";
import { World } from "../../sim/world.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";

function watch(world, count, withinMs, requests, optionsOf) {
  const viewers = [];
  for (let index = 0; index < count; index++) {
    const join = () => viewers.push(new Viewer(world, requests, optionsOf(index)));
    world.events.after(world.random.fraction() * withinMs, join);
  }
  const over = () => viewers.length === count && viewers.every((viewer) => !viewer.running);
  assert(world.run(600_000, over), "no progress");
  return viewers;
}

function path(random, loss) {
  const delayMs = random.between(5, 30);
  return { up: { delayMs }, down: { delayMs, loss } };
}

Deno.test("a simulated live crowd reads a small share of what it is sent", () =>
  withSeed((random, seed) => {
    using world = new World({ seed, hotBytes: 4 << 20, storage: { buffers: 64, window: 64 } });
    world.storage.latencyMs = () => 1;
    world.storage.add("1.ts", 150_001);
    const viewers = watch(world, 200, 5, [{ name: "1.ts" }], () => path(random, 0.005));
    assert(viewers.every(({ outcome }) => outcome === "done"));
    const share = world.counter("deviceReadBytes") / world.counter("sentBytes");
    assert(share < 0.07, `${share} disk bytes for each byte sent`);
    world.assertClean();
  }));

Deno.test("under loss and overwrites, TLS viewers finish or are reset by the tag check", () =>
  withSeed((random) => {
    let hits = 0;
    let resets = 0;
    for (let run = 0; run < fuzzRuns(3); run++) {
      using world = new World({
        seed: random.uint32(),
        hotBytes: random.pick([64 << 10, 1 << 20]),
        storage: { buffers: random.pick([2, 16]), window: random.pick([1, 8]) },
      });
      const file = world.storage.add("a", random.between(70_000, 100_000));
      world.events.after(random.between(100, 200), () => file.overwrite());
      // Each client's monitor fails if a position is ever sent with a second value.
      const options = () => ({ tls: {}, ...path(random, 0.05) });
      const viewers = watch(world, 16, 50, [{ name: "a" }], options);
      const unfinished = viewers.filter(({ outcome }) => outcome !== "done").length;
      assert.equal(unfinished, world.drops("file_changed"));
      hits += world.counter("hotHits");
      resets += unfinished;
      world.assertClean();
    }
    assert(hits > 0 && resets > 0, `${hits} hits and ${resets} resets`);
  }));

Deno.test("a crowd that waits for a dead disk leaves buffers to the other disks", () => {
  using world = new World({
    hotBytes: 1 << 20,
    storage: { buffers: 16, window: 8, disks: 2 },
    flowLimits: { readAheadMemoryBytes: 0 },
  });
  const dead = world.storage.add("dead", 2 << 20);
  world.storage.add("sound", 100_000);
  world.storage.latencyMs = (file) => file === dead ? 1e9 : 0.1;
  for (let i = 0; i < 40; i++) new Viewer(world, [{ name: "dead" }]);
  world.run(500);
  const viewer = new Viewer(world, [{ name: "sound" }]);
  world.run(1000, () => !viewer.running);
  assert.equal(viewer.outcome, "done");
});
