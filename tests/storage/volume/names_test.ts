/** Names that a volume and a file system do not agree on. */
import assert from "node:assert/strict";
import { IndexLoader } from "../../../storage/volume/loader.ts";
import { Holds } from "../../../storage/volume/holds.ts";
import { addToVolume, exportVolume, listVolume } from "../../../storage/volume/mod.ts";
import { planChange } from "../../../storage/volume/plan.ts";
import { runProgram } from "../../support/server.ts";
import { MiB, readTree, Scratch } from "./scratch.ts";
import { load, memoryVolume, newFile } from "./simulated.ts";

Deno.test("a change cannot use one name twice, for files or directories", async () => {
  using loader = new IndexLoader();
  const snapshot = await load(await memoryVolume(MiB), loader);
  for (const names of [["a", "a"], ["a", "a/b"], ["a/b/c", "a/b"]]) {
    const add = names.map((name) => newFile(name, new Uint8Array(1)));
    await assert.rejects(planChange(snapshot, new Holds([], []), { add }), { code: "invalid" });
  }
});

Deno.test("a name that is not UTF-8 is refused, even beside the one that it decodes to", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume();
  const source = scratch.tree({ "caf\ufffd": "a" });
  await runProgram(["sh", "-c", `touch "$1/$(printf 'caf\\351')"`, "sh", source]);
  await assert.rejects(addToVolume(disks, source), { code: "invalid", message: /not UTF-8/ });
  assert.deepEqual(await listVolume(disks), []);
});

Deno.test("export leaves out only the names that are too long for the directory", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume();
  const deep = Array(20).fill("d".repeat(203)).join("/");
  for (const prefix of ["p".repeat(256), `new/${"p".repeat(256)}`, deep, "short"]) {
    await addToVolume(disks, scratch.tree({ a: "a" }), { prefix });
  }
  await assert.rejects(exportVolume(disks, scratch.path("out")), {
    code: "invalid",
    message: /too long.*exported 1 of 4 files/,
  });
  assert.deepEqual([...readTree(scratch.path("out/short")).keys()], ["a"]);
});
