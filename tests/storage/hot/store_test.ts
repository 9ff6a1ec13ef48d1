import assert from "node:assert/strict";
import { shimPath } from "../../../ffi/library.ts";
import { Key, KEY_WORDS } from "../../../storage/hot/key.ts";
import { CELL_BYTES, createRegion, Store } from "../../../storage/hot/store.ts";
import { withSeed } from "../../support/seeded.ts";

/** Where the first slot's head names its writer. */
const WRITER_WORD = 2;

Deno.test("keys with one hash are told apart by any word, and cells by any bit", () => {
  const store = new Store(createRegion(8 * CELL_BYTES), new Uint8Array(4096));
  const key = new Key();
  store.admit(key, 0, 4096, 0, 0);
  assert.equal(store.copyOut(key, 0, 4096, 0, 0), 4096);
  assert.equal(store.copyOut(key, 2 ** 48, 2 ** 48 + 4096, 0, 0), 2 ** 48);
  for (let word = 0; word < KEY_WORDS; word++) {
    const other = new Key();
    other.words[word] = 1;
    assert.equal(store.copyOut(other, 0, 4096, 0, 0), 0);
  }
});

Deno.test("a copy is disowned if its slot is reused meanwhile", () => {
  const region = createRegion(CELL_BYTES);
  const [mine, other] = [new Key(), new Key()];
  other.words[0] = 1;
  const rival = new Store(region, new Uint8Array(4096).fill(2));
  const memory = new Uint8Array(4096).fill(1);
  const store = new Store(region, memory);
  store.admit(mine, 0, 4096, 0, 0);
  memory.set = (...args) => {
    assert.equal(rival.admit(other, 0, 4096, 0, 0), 4096);
    Uint8Array.prototype.set.apply(memory, args);
  };
  assert.equal(store.copyOut(mine, 0, 4096, 0, 0), 0);
  assert.equal(memory[0], 2);
});

Deno.test("a slot is left to a living writer, and taken from a dead one", () => {
  const region = createRegion(CELL_BYTES);
  const store = new Store(region, new Uint8Array(4096));
  const threads = [...Deno.readDirSync("/proc/self/task")].map(({ name }) => Number(name));
  const heads = new Int32Array(region.heads);
  heads[WRITER_WORD] = threads.find((id) => id !== Deno.pid);
  assert.equal(store.admit(new Key(), 0, 4096, 0, 0), 0);
  heads[WRITER_WORD] = 2 ** 30;
  assert.equal(store.admit(new Key(), 0, 4096, 0, 0), 4096);
});

Deno.test("workers that race for two slots never get torn or foreign bytes", () =>
  withSeed(async (random) => {
    const shared = {
      shim: await shimPath(),
      region: createRegion(2 * CELL_BYTES),
      clock: new Int32Array(new SharedArrayBuffer(4)),
      durationMs: 600,
    };
    const results = await Promise.all([0, 1, 2].map(() => {
      const worker = new Worker(new URL("./racer.ts", import.meta.url), { type: "module" });
      worker.postMessage({ ...shared, seed: random.uint32() });
      return new Promise((resolve, reject) => {
        worker.onmessage = ({ data }) => resolve(data);
        worker.onerror = reject;
      }).finally(() => worker.terminate());
    }));
    for (const { hits, wrong } of results) assert(hits > 0 && wrong === 0, `${wrong} of ${hits}`);
  }));
