import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { addToVolume, removeFromVolume } from "../../../storage/volume/mod.ts";
import { startServer } from "../../support/server.ts";
import { scratch } from "../harness.ts";
import { MiB, Scratch, stamped } from "../volume/scratch.ts";

const SIZE = 400_001;

/** Has 20 viewers check `name`, `rounds` times. Returns the disk bytes for each byte of body. */
async function crowd(server, name, content, rounds = 1) {
  const before = await server.metrics();
  await Promise.all(Array.from({ length: 20 }, async () => {
    for (let round = 0; round < rounds; round++) {
      const bytes = await (await fetch(`${server.http}/${name}`)).bytes();
      assert(Buffer.compare(bytes, content) === 0, `wrong bytes in ${name}`);
    }
  }));
  const after = await server.metrics();
  const grew = (metric) => after[`penstock_${metric}_total`] - before[`penstock_${metric}_total`];
  return {
    share: grew("disk_read_bytes") / (20 * rounds * content.length),
    hits: grew("hot_hits"),
  };
}

async function assertHot(server, name, content) {
  assert((await crowd(server, name, content)).hits > 0, `${name} had no hits`);
}

Deno.test("a crowd on a directory reads little, and sees every change at once", async () => {
  using root = scratch();
  const path = root.write("1.ts", stamped(1, SIZE));
  await using server = await startServer([root.path, "--workers", "2"]);
  const { share } = await crowd(server, "1.ts", stamped(1, SIZE), 10);
  assert(share < 0.1, `${share} disk bytes for each byte sent`);

  // In place, with the same size and mtime: only ctime tells.
  for (const tag of [2, 3]) {
    Deno.writeFileSync(path, stamped(tag, SIZE));
    Deno.utimeSync(path, 1000, 1000);
    await assertHot(server, "1.ts", stamped(tag, SIZE));
  }
  Deno.writeFileSync(path, stamped(4, 100), { append: true });
  await assertHot(server, "1.ts", Buffer.concat([stamped(3, SIZE), stamped(4, 100)]));
  Deno.renameSync(root.write("1.tmp", stamped(5, SIZE)), path);
  await assertHot(server, "1.ts", stamped(5, SIZE));
  for (const text of ["#EXTM3U\n1.ts\n", "#EXTM3U\n2.ts\n"]) {
    root.write("live.m3u8", text);
    await assertHot(server, "live.m3u8", Buffer.from(text));
  }
});

Deno.test("a crowd on a volume reads little, and never sees what its space held before", async () => {
  using files = new Scratch();
  const disks = await files.volume({ "1.ts": stamped(1, SIZE) }, { sizeBytes: 2 * MiB });
  await using server = await startServer([...disks, "--workers", "2"]);
  const { share } = await crowd(server, "1.ts", stamped(1, SIZE), 10);
  assert(share < 0.1, `${share} disk bytes for each byte sent`);
  // Together these are more than the volume holds.
  for (let tag = 2; tag <= 6; tag++) {
    await removeFromVolume(disks, "1.ts");
    await addToVolume(disks, files.tree({ "1.ts": stamped(tag, SIZE) }));
    await assertHot(server, "1.ts", stamped(tag, SIZE));
  }
});

Deno.test("--hot-memory 0 reads everything from disk", async () => {
  using root = scratch();
  root.write("1.ts", stamped(1, SIZE));
  await using server = await startServer([root.path, "--hot-memory", "0"]);
  const { share, hits } = await crowd(server, "1.ts", stamped(1, SIZE));
  assert(share >= 1 && hits === 0, `${share} disk bytes for each byte sent, and ${hits} hits`);
});
