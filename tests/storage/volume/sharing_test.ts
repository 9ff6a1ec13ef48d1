/** Several users of one volume. Locks belong to descriptors, so one process can play them all. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { toolPath } from "../../../tasks/packages.ts";
import { prepareSource } from "../../../storage/prepare.ts";
import { access, becomeWriter } from "../../../storage/volume/access.ts";
import { VolumeCatalogue } from "../../../storage/volume/catalogue.ts";
import { commitPlan } from "../../../storage/volume/commit.ts";
import { readState } from "../../../storage/volume/members.ts";
import {
  addToVolume,
  checkVolume,
  createVolume,
  exportVolume,
  listVolume,
  removeFromVolume,
} from "../../../storage/volume/mod.ts";
import { planChange } from "../../../storage/volume/plan.ts";
import { loopDevice, loopDeviceTest } from "../../support/loop_device.ts";
import { CLI, runProgram, until } from "../../support/server.ts";
import { lookUp } from "./lookups.ts";
import { MiB, patch, readTree, Scratch, stamped } from "./scratch.ts";
import { newFile, sameFiles } from "./simulated.ts";

async function tool(...words) {
  const { code, stdout, stderr } = await runProgram(words, { env: { PATH: toolPath() } });
  assert.equal(code, 0, stderr);
  return stdout.trim();
}

function follow(disks, log = () => {}) {
  return prepareSource({ source: disks, disk: "auto", log });
}

Deno.test("writers take turns, whatever order they name the members in", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume({}, { members: 2 });
  await Promise.all(
    Array.from(
      { length: 6 },
      (_, i) =>
        addToVolume(i % 2 ? disks : disks.toReversed(), scratch.tree({ [i]: stamped(i, 99_999) })),
    ),
  );
  const { files, problems } = await checkVolume(disks);
  assert.deepEqual({ files, problems }, { files: 6, problems: [] });

  using first = access(disks, true, {});
  await becomeWriter(first, {});
  await assert.rejects(removeFromVolume(disks, "0", { waitMs: 50 }), {
    code: "busy",
    message: /another writer/,
  });
  assert.equal((await listVolume(disks)).length, 6);
});

Deno.test("a writer that locks do not reach is noticed before the commit", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume({ a: "a" });
  using unlocked = access(disks, true, {});
  const snapshot = await unlocked.loader.load(await readState(unlocked.devices));
  const plan = await planChange(snapshot, unlocked.locks.holds(), { rewrite: true });
  await removeFromVolume(disks, "a");
  await assert.rejects(commitPlan(snapshot, plan), /Another writer changed the volume/);
});

Deno.test("a server finds a commit whose writer did not live to announce it", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume({ "b.ts": "b" });
  await using source = await follow(disks);
  using writer = access(disks, true, {});
  const snapshot = await writer.loader.load(await readState(writer.devices));
  const add = ["a.mp4", "c.mp4"].map((name) => newFile(name, stamped(1, 10)));
  await commitPlan(snapshot, await planChange(snapshot, writer.locks.holds(), { add }));
  await until("the new files", async () => (await source.list()).files.length === 3);
  assert.deepEqual(await source.list(1, (name) => name.endsWith(".mp4")), {
    files: [{ name: "a.mp4", size: 10, modifiedMs: 1_700_000_000_000 }],
    truncated: true,
  });
  await assert.rejects(createVolume(disks, { force: true }), { message: /in use by a server/ });
});

for (const kind of ["an older copy", "a fork", "another volume", "one older member"]) {
  Deno.test(`a server stops answering from a volume overwritten by ${kind}`, async () => {
    using scratch = new Scratch();
    const members = kind === "one older member" ? 2 : 1;
    const disks = await scratch.volume({ a: "a" }, { members });
    const other = kind === "another volume"
      ? (await scratch.volume({ x: "x", y: "y", z: "z" }))[0]
      : scratch.copy(disks.at(-1));
    if (kind === "a fork") await addToVolume(other, scratch.tree({ c: "c" }));
    await addToVolume(disks, scratch.tree({ b: "b" }));
    const lines = [];
    await using source = await follow(disks, (line) => lines.push(line));
    using catalogue = new VolumeCatalogue(source.plan.volume, {}, [{}, {}]);
    patch(disks.at(-1), 0, Deno.readFileSync(other));
    await until("the log line", () => lines.some((line) => /overwritten/.test(line)));
    assert.equal(lookUp(catalogue, "b"), "failed");
    assert.deepEqual((await source.list()).files, []);
  });
}

Deno.test("a writer with nothing to change still finishes an interrupted commit", async () => {
  using scratch = new Scratch();
  const [disk] = await scratch.volume();
  const header = (block) => Deno.readFileSync(disk).slice(block * 4096, (block + 1) * 4096);
  const old = header(8);
  const source = scratch.tree({ a: "a" });
  await addToVolume(disk, source);
  for (
    const retry of [
      () => addToVolume(disk, source, { skipUnchanged: true }),
      () => assert.rejects(removeFromVolume(disk, "gone"), { code: "missing" }),
    ]
  ) {
    patch(disk, 8 * 4096, old);
    await retry();
    assert(Buffer.from(header(8)).equals(header(4)));
  }
});

Deno.test("an open file holds its own space, and only that, through fresh indexes", async () => {
  using scratch = new Scratch();
  const third = (tag) => stamped(tag, 600_000);
  const disks = await scratch.volume({ watched: third(1), other: third(2) });
  await using source = await follow(disks);
  using catalogue = new VolumeCatalogue(source.plan.volume, {}, [{}]);
  const file = lookUp(catalogue, "watched");
  await removeFromVolume(disks, "watched");
  // Long names make the log outgrow itself, so that it is written afresh.
  const prefix = "p".repeat(4000);
  await addToVolume(disks, scratch.tree({ a: "", b: "", c: "", d: "", e: "", f: "" }), { prefix });
  await removeFromVolume(disks, prefix, { recursive: true });
  for (const tag of [3, 4, 5]) await addToVolume(disks, scratch.tree({ other: third(tag) }));
  assert(Buffer.from(Deno.readFileSync(disks[0])).includes(third(1)));
  const two = scratch.tree({ x: third(6), y: third(7) });
  await assert.rejects(addToVolume(disks, two), /585.9 KiB of removed files will be free when/);
  file.release();
  await addToVolume(disks, two);
});

Deno.test("an export ends from the commit that it began with", async () => {
  using scratch = new Scratch();
  const files = Object.fromEntries(Array.from({ length: 20 }, (_, i) => [i, stamped(i, 30_000)]));
  const disks = await scratch.volume(files);
  const others = scratch.tree({ new: stamped(99, 600_000) });
  let changed = false;
  const cli = (...args) =>
    assert(
      new Deno.Command(Deno.execPath(), { args: ["run", "-A", CLI, "volume", ...args] })
        .outputSync().success,
    );
  await exportVolume(disks, scratch.path("out"), {
    onProgress() {
      if (changed) return;
      changed = true;
      cli("rm", disks[0], ...Object.keys(files));
      cli("add", disks[0], others);
    },
  });
  assert(sameFiles(readTree(scratch.path("out")), new Map(Object.entries(files))));
});

loopDeviceTest("a device, another node of it and its image file are one disk", async () => {
  using scratch = new Scratch();
  const [image] = await scratch.volume({ a: "a" });
  using stack = new DisposableStack();
  const device = await tool("losetup", "--find", "--show", image);
  stack.defer(() =>
    new Deno.Command("losetup", { args: ["-d", device], env: { PATH: toolPath() } }).outputSync()
  );
  const node = scratch.path("node");
  await tool("cp", "-a", device, node);
  // A file system mounted with nodev lets nobody open the node.
  const names = [
    image,
    device,
    ...await Deno.open(node).then((f) => (f.close(), [node]), () => []),
  ];
  for (const held of names) {
    using writer = access(held, true, {});
    await becomeWriter(writer, {});
    for (const other of names.filter((name) => name !== held)) {
      await assert.rejects(removeFromVolume(other, "a", { waitMs: 0 }), { code: "busy" });
      await assert.rejects(listVolume([held, other]), /the same disk/);
    }
  }
});

loopDeviceTest("block devices of either sector size hold a volume, on each queue", async () => {
  using scratch = new Scratch();
  using small = loopDevice(8 * MiB, 512);
  using large = loopDevice(8 * MiB, 4096);
  const disks = [small.path, large.path];
  const sizes = [0, 1, 4095, 4097, MiB, 3 * MiB + 1];
  const files = Object.fromEntries(sizes.map((size) => [size, stamped(size, size)]));
  await assert.rejects(createVolume(disks, { sizeBytes: 9 * MiB }), /has 8 MiB, not 9 MiB/);
  for (const disk of ["auto", "threads"]) {
    await createVolume(disks, { disk, force: true });
    await addToVolume(disks, scratch.tree(files), { disk });
    await exportVolume(disks, scratch.path(disk), { disk });
    assert(sameFiles(readTree(scratch.path(disk)), new Map(Object.entries(files))));
  }
});

loopDeviceTest("create refuses a real file system, mounted or not", async () => {
  using scratch = new Scratch();
  using device = loopDevice(16 * MiB);
  await tool("mkfs.ext4", "-q", device.path);
  await assert.rejects(createVolume(device.path), /holds an ext2, ext3 or ext4 file system/);
  // The mount is in a namespace of its own, which ends with the command.
  const script = 'mount "$1" "$2" && exec "$3" run -A "$4" volume create "$1"';
  const words = ["sh", "-c", script, "sh", device.path, scratch.root, Deno.execPath(), CLI];
  const { code, stderr } = await runProgram(["unshare", "--mount", ...words]);
  assert.match(stderr, /is mounted/);
  assert.equal(code, 1);
  await createVolume(device.path, { force: true });
  assert.equal(
    (await runProgram(["blkid", "-p", device.path], { env: { PATH: toolPath() } })).stdout,
    "",
  );
});
