/**
 * A volume that the first release wrote. Every later release must open it: never make it again.
 * Its index has two segments and every kind of record. Each file repeats its own name.
 */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { crc32, gunzipSync } from "node:zlib";
import {
  addToVolume,
  checkVolume,
  exportVolume,
  listVolume,
  removeFromVolume,
} from "../../../storage/volume/mod.ts";
import { readTree, Scratch } from "./scratch.ts";
import { sameFiles } from "./simulated.ts";

const SIZES = new Map([
  ["empty", 0],
  ...Array.from({ length: 160 }, (_, i) => [`many/${"x".repeat(200)}/${i}`, 0]),
  ["one", 1],
  ["replaced", 300],
  ["show/4095.ts", 4095],
  ["show/4096.ts", 4096],
  ["show/4097.ts", 4097],
  ["é 映画.mp4", 20_000],
]);

function unpack(scratch) {
  return ["second", "first"].map((name) => {
    const packed = Deno.readFileSync(new URL(`./fixtures/format1_${name}.img.gz`, import.meta.url));
    Deno.writeFileSync(scratch.path(name), gunzipSync(packed));
    return scratch.path(name);
  });
}

Deno.test("a volume of format 1 opens, with exact names, times and bytes", async () => {
  using scratch = new Scratch();
  const disks = unpack(scratch);
  const listed = await listVolume(disks);
  assert.deepEqual(new Map(listed.map(({ name, size }) => [name, size])), SIZES);
  assert.equal(listed[0].modifiedMs, 1_700_000_000_123);
  assert.equal(listed.at(-1).modifiedMs, -86_400_001);
  await exportVolume(disks, scratch.path("out"));
  const expected = [...SIZES].map(([name, size]) => [
    name,
    new TextEncoder().encode(`${name}\n`.repeat(size)).subarray(0, size),
  ]);
  assert(sameFiles(readTree(scratch.path("out")), new Map(expected)));
});

Deno.test("a volume of format 1 can be changed", async () => {
  using scratch = new Scratch();
  const disks = unpack(scratch);
  await addToVolume(disks, scratch.tree({ one: "two", three: "four" }));
  await removeFromVolume(disks, "many", { recursive: true });
  const { files, problems } = await checkVolume(disks);
  assert.deepEqual({ files, problems }, { files: 8, problems: [] });
});

Deno.test("a scan can verify each segment without a header", async () => {
  using scratch = new Scratch();
  for (const disk of [...unpack(scratch), ...await scratch.volume({ a: "a" })]) {
    const image = Buffer.from(Deno.readFileSync(disk));
    assert(image.includes("PENINDEX"));
    for (let at = 0; at < image.length; at += 4096) {
      if (image.toString("latin1", at, at + 8) !== "PENINDEX") continue;
      const segment = image.subarray(at, at + image.readUInt32LE(at + 24));
      const covered = Buffer.concat([segment.subarray(0, 28), segment.subarray(32)]);
      assert.equal(crc32(covered), segment.readUInt32LE(28));
    }
  }
});
