import assert from "node:assert/strict";
import { Holds } from "../../../storage/volume/holds.ts";
import { VolumeCatalogue } from "../../../storage/volume/catalogue.ts";
import { IndexLoader } from "../../../storage/volume/loader.ts";
import {
  createPinMemory,
  MAX_OPEN_FILES,
  MAX_WORKERS,
  pinnedAmong,
  Pins,
} from "../../../storage/volume/pins.ts";
import { withSeed } from "../../support/seeded.ts";
import { until } from "../../support/server.ts";
import { lookUp } from "./lookups.ts";
import { MiB } from "./scratch.ts";
import { change, load, memoryVolume } from "./simulated.ts";

function filesNamed(names, size = 0) {
  return new Map(names.map((name) => [name, new Uint8Array(size)]));
}

async function served(names, sizeBytes = 4 * MiB) {
  const disks = await memoryVolume(sizeBytes);
  const loader = new IndexLoader();
  const update = async (step) => {
    await change(disks, { ...step, holds: new Holds([], []) });
    return await load(disks, loader);
  };
  await update({ add: filesNamed(names) });
  const plan = { index: loader.memory, pins: createPinMemory(), diskOfMember: [0] };
  const catalogue = new VolumeCatalogue(plan, {}, [{}]);
  return { plan, catalogue, update, [Symbol.dispose]: () => loader[Symbol.dispose]() };
}

Deno.test("names are files, directories or missing, as in a directory", async () => {
  const longest = "n".repeat(4095);
  using volume = await served(["show/1/a.ts", "é/映画.mp4", "\ufeffmark", longest]);
  const kindOf = (name) => {
    const found = lookUp(volume.catalogue, name);
    return typeof found === "string" ? found : "file";
  };
  const expected = {
    file: ["show/1/a.ts", "é/映画.mp4", "\ufeffmark", longest],
    directory: ["", "show", "show/", "show/1", "é"],
    missing: ["sho", "show/1/a", "show/1/a.ts/", "/show", "mark", `${longest}n`, longest + longest],
  };
  for (const [kind, names] of Object.entries(expected)) {
    for (const name of names) assert.equal(kindOf(name), kind, name.slice(0, 40));
  }
  await volume.update({ remove: ["show/1/a.ts"] });
  assert.deepEqual(["show/1/a.ts", "show/1", "show"].map(kindOf), Array(3).fill("missing"));
});

Deno.test("the version follows the bytes, and is the same in every volume", async () => {
  using one = await served(["a"]);
  using two = await served(["x", "y", "a"]);
  const versions = new Set();
  for (const [byte, rewrite] of [[1, false], [2, true], [3, false]]) {
    const add = new Map([["a", new Uint8Array(100).fill(byte)]]);
    await one.update({ add, rewrite });
    await two.update({ add });
    await two.update({ add: filesNamed(["other"]), rewrite: true });
    const { version } = lookUp(one.catalogue, "a");
    assert.equal(lookUp(two.catalogue, "a").version, version);
    assert.match(version, /^[\w-]+$/);
    versions.add(version);
  }
  assert.equal(versions.size, 3);
});

Deno.test("a name that is not UTF-8 is not taken for one with U+FFFD", async () => {
  using volume = await served(["Am\ufffdlie.mp4"]);
  assert.equal(lookUp(volume.catalogue, "Am\udce9lie.mp4"), "missing");
});

Deno.test("a file is pinned until its last release, and open files are bounded", async () => {
  using volume = await served(["a", "b"]);
  const pinned = () => [...pinnedAmong(volume.plan.pins, new Set([1, 2]))];
  const file = lookUp(volume.catalogue, "a");
  assert.throws(() => file.read(0, 1, 0, {}), RangeError);
  file.retain();
  file.release();
  assert.deepEqual(pinned(), [1]);
  file.release();
  assert.deepEqual(pinned(), []);
  const open = Array.from({ length: MAX_OPEN_FILES }, () => lookUp(volume.catalogue, "b"));
  assert.equal(lookUp(volume.catalogue, "a"), "busy");
  open[5].release();
  assert.equal(lookUp(volume.catalogue, "a").size, 0);
  assert.deepEqual(pinned(), [2, 1]);
  volume.catalogue[Symbol.dispose]();
  assert.deepEqual(pinned(), []);
});

Deno.test("a worker that ends without disposal leaves no pins, and its table is used again", async () => {
  using volume = await served(["a"]);
  const pinned = () => pinnedAmong(volume.plan.pins, new Set([1])).size;
  const code = `import { Pins } from "${import.meta.resolve("../../../storage/volume/pins.ts")}";
    onmessage = ({ data }) => {
      const pins = new Pins(data);
      pins.pin(1);
      pins.fence();
      postMessage("pinned");
    };`;
  const worker = new Worker(`data:text/javascript,${encodeURIComponent(code)}`, { type: "module" });
  worker.postMessage(volume.plan.pins);
  await new Promise((resolve) => worker.onmessage = resolve);
  assert.equal(pinned(), 1);
  worker.terminate();
  await until("the pin to go", () => pinned() === 0);
  for (let taken = 1; taken < MAX_WORKERS; taken++) new Pins(volume.plan.pins);
  assert.equal(pinned(), 0);
});

Deno.test("the tables agree with a map as they grow and shrink", () =>
  withSeed(async (random) => {
    using volume = await served([]);
    const names = Array.from({ length: 3000 }, (_, i) => `${i % 700}/${i}`);
    let model = new Set();
    for (const share of [0.05, 0.9, 0.5, 0.5, 0.02, 1, 0]) {
      const next = new Set(names.filter(() => random.chance(share)));
      const add = filesNamed([...next.difference(model)]);
      await volume.update({ add, remove: [...model.difference(next)] });
      model = next;
      const directories = new Set([...model].map((name) => name.split("/")[0]));
      for (const name of names) {
        const [directory] = name.split("/");
        assert.equal(lookUp(volume.catalogue, name) !== "missing", model.has(name), name);
        assert.equal(lookUp(volume.catalogue, directory) !== "missing", directories.has(directory));
      }
    }
  }));

Deno.test("another thread sees each commit whole, while the index is replaced", async () => {
  const names = Array.from({ length: 40 }, (_, i) => `show/${i}`);
  using volume = await served(names);
  const worker = new Worker(import.meta.resolve("./lookups.ts"), { type: "module" });
  const next = () =>
    new Promise((resolve, reject) => {
      worker.onmessage = ({ data }) => resolve(data);
      worker.onerror = reject;
    });
  try {
    const lastSize = 100;
    worker.postMessage({ plan: volume.plan, names, lastSize });
    await next();
    const verdict = next();
    for (let size = 1; size <= lastSize; size++) {
      await volume.update({ add: filesNamed(names, size), rewrite: size % 3 === 0 });
    }
    assert.equal(await verdict, "consistent");
  } finally {
    worker.terminate();
  }
});

Deno.test("the index takes under 200 bytes a file, with both banks in use", async () => {
  // One more than three quarters of a power of two leaves the tables at their emptiest.
  const names = Array.from({ length: 12_289 }, (_, i) => `shows/${i >> 8}/1080p/segment-${i}.m4s`);
  using volume = await served(names, 16 * MiB);
  await volume.update({ add: filesNamed(["one more"]) });
  const { logs, files, directories } = volume.plan.index;
  const bytes = [...logs, ...files, ...directories].reduce((sum, one) => sum + one.byteLength, 0);
  assert(bytes / names.length < 200, `${bytes / names.length} bytes a file`);
});

Deno.test("an index is not extended with the records of a copy that was changed apart", async () => {
  const disks = await memoryVolume(MiB);
  const fork = disks.map((disk) => disk.copy());
  await change(disks, { add: filesNamed(["a"]) });
  for (const name of ["b", "c"]) await change(fork, { add: filesNamed([name]) });
  using loader = new IndexLoader();
  await load(disks, loader);
  const { view } = await load(fork, loader);
  assert.deepEqual([...view.liveRecords()].map((record) => view.records.name(record)), ["b", "c"]);
});
