/** Disks that fail one request and go on working. */
import assert from "node:assert/strict";
import { VolumeError } from "../../../storage/volume/errors.ts";
import { IndexLoader } from "../../../storage/volume/loader.ts";
import { readState, writeLabels } from "../../../storage/volume/members.ts";
import { namespaceTest } from "../../support/namespaces.ts";
import { CLI, runProgram } from "../../support/server.ts";
import { MiB, Scratch, stamped } from "./scratch.ts";
import { change, contents, memoryVolume, readSnapshot, sameFiles } from "./simulated.ts";

const FILES = new Map([["a", stamped(1, 5000)], ["b", stamped(2, 100)]]);

async function filled(members) {
  const disks = await memoryVolume(...Array(members).fill(MiB));
  await change(disks, { add: FILES });
  return disks;
}

for (const members of [1, 2]) {
  Deno.test(`an unreadable block costs at most the file in it (${members} disks)`, async () => {
    const disks = await filled(members);
    let lost = 0;
    for (const disk of disks) {
      for (const block of disk.durable.keys()) {
        disk.unreadable = new Set([block]);
        using loader = new IndexLoader();
        const { files, problems } = await readSnapshot(
          await loader.load(await readState(disks, true)),
        );
        assert.equal(files.size + problems.length, FILES.size);
        lost += problems.length;
      }
      disk.unreadable.clear();
    }
    assert.equal(lost, 3, "the files have three blocks");
  });

  Deno.test(`one failed write or flush leaves all of a change or none (${members} disks)`, async () => {
    const sound = await filled(members);
    const step = { add: new Map([["a", stamped(3, 9000)], ["c", stamped(4, 1)]]) };
    const after = new Map([...FILES, ...step.add]);
    for (let failAt = 0, failed = true; failed; failAt++) {
      const disks = sound.map((disk) => disk.copy());
      let requests = 0;
      for (const disk of disks) {
        for (const verb of ["write", "flush"]) {
          const work = disk[verb].bind(disk);
          disk[verb] = (...args) =>
            requests++ === failAt ? Promise.reject(new VolumeError("io", "Failed")) : work(...args);
        }
      }
      const error = await change(disks, step).then(() => undefined, (error) => error);
      failed = requests > failAt;
      assert.equal(error?.code, failed ? "io" : undefined);
      const found = await contents(disks);
      const mayBeNew = !failed || /all of the change or none/.test(error.message);
      assert(sameFiles(found, FILES) ? failed : mayBeNew && sameFiles(found, after), `${failAt}`);
      if (failed) await change(disks, step);
      assert(sameFiles(await contents(disks), after));
    }
  });
}

Deno.test("an unreadable label can be restored, and a dead disk gives its own error", async () => {
  const disks = await filled(1);
  disks[0].unreadable.add(0);
  await assert.rejects(contents(disks), /check --repair/);
  const { members, commit } = await readState(disks, true);
  await writeLabels(members, commit);
  assert(sameFiles(await contents(disks), FILES));
  disks[0].unreadable = new Set([0, 4, 8]);
  await assert.rejects(contents(disks), { code: "io" });
});

namespaceTest("a sparse image whose file system fills up stays as it was", async () => {
  using scratch = new Scratch();
  const [small, large] = [scratch.tree({ a: "a" }), scratch.tree({ b: stamped(1, 6 * MiB) })];
  // The mount is in a namespace of its own, which ends with the command.
  const script = `mount -t tmpfs -o size=4m tmpfs "$1" || exit
    image=$1/v.img deno=$2 cli=$3
    volume() { "$deno" run -A "$cli" volume "$@"; }
    volume create "$image" --size 64M >&2 && volume add "$image" "$4" >&2 || exit
    volume add "$image" "$5"; echo $?
    volume ls "$image" && volume check "$image" >&2`;
  const words = ["sh", "-c", script, "sh", scratch.tree({}), Deno.execPath(), CLI, small, large];
  const { code, stdout, stderr } = await runProgram(["unshare", "--mount", ...words]);
  assert.equal(code, 0, stderr);
  assert.match(stderr, /no space left/i);
  assert.match(stdout, /^1\n\s*1\s+a\n$/);
});
