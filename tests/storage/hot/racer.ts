/** A worker that admits and copies out a few files, all with one hash, until it is told to stop. */
import { Buffer } from "node:buffer";
import { useShim } from "../../../ffi/library.ts";
import { Key } from "../../../storage/hot/key.ts";
import { CELL_BYTES, Store } from "../../../storage/hot/store.ts";
import { contentOf } from "../../sim/disk.ts";
import { Random } from "../../support/seeded.ts";

const FILES = 3;

self.onmessage = ({ data: { shim, region, seed, clock, durationMs } }) => {
  useShim(shim);
  const random = new Random(seed);
  const memory = new Uint8Array((FILES + 1) * CELL_BYTES);
  const out = FILES * CELL_BYTES;
  const store = new Store(region, memory);
  const keys = Array.from({ length: FILES }, (_, file) => {
    memory.set(contentOf(file * 7919, 0, CELL_BYTES), file * CELL_BYTES);
    const key = new Key();
    key.words[0] = file + 1;
    return key;
  });
  const result = { hits: 0, wrong: 0 };
  for (const endMs = Date.now() + durationMs; Date.now() < endMs;) {
    const file = random.between(0, FILES - 1);
    const from = 4096 * random.between(0, 3);
    const source = file * CELL_BYTES + from;
    // Time flies, so that slots are always being reused under their readers.
    const nowMs = 400 * Atomics.add(clock, 0, 1);
    const length = store.copyOut(keys[file], from, CELL_BYTES, out, nowMs) - from;
    if (length === 0) store.admit(keys[file], from, CELL_BYTES, source, nowMs);
    else result.hits++;
    const got = memory.subarray(out, out + length);
    if (Buffer.compare(got, memory.subarray(source, source + length)) !== 0) result.wrong++;
  }
  self.postMessage(result);
};
