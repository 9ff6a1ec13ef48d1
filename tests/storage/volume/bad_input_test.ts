import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { prepareSource } from "../../../storage/prepare.ts";
import { sealHeader } from "../../../storage/volume/format.ts";
import {
  addToVolume,
  checkVolume,
  createVolume,
  exportVolume,
  listVolume,
  removeFromVolume,
} from "../../../storage/volume/mod.ts";
import { MiB, patch, readTree, Scratch, stamped } from "./scratch.ts";
import { sameFiles } from "./simulated.ts";

const FILES = { "a.ts": stamped(1, 50_000), "show/b.ts": stamped(2, 50_000) };
const HEADERS = [0, 4 * 4096, 8 * 4096];

function images(disks) {
  return new Map(disks.map((path) => [path, Deno.readFileSync(path)]));
}

/** Every use of the disks fails with this code and message, and changes nothing. */
async function assertRefused(scratch, disks, code, message) {
  const before = images(disks);
  const source = scratch.tree({ new: "new" });
  await assert.rejects(listVolume(disks), { code, message });
  await assert.rejects(addToVolume(disks, source), { code, message });
  await assert.rejects(removeFromVolume(disks, "a.ts"), { code, message });
  await assert.rejects(prepareSource({ source: disks, disk: "auto", log() {} }), { message });
  await assert.rejects(exportVolume(disks, scratch.path()), { code, message });
  const problems = await checkVolume(disks).then((r) => r.problems, (error) => [error.message]);
  assert.match(problems[0], message);
  assert(sameFiles(images(disks), before));
}

async function assertWhole(scratch, disks) {
  const out = scratch.path();
  await exportVolume(disks, out);
  assert(sameFiles(readTree(out), new Map(Object.entries(FILES))));
}

function rewriteHeaders(path, offset, value) {
  const image = Buffer.from(Deno.readFileSync(path));
  for (const at of HEADERS) {
    image.writeUInt32LE(value, at + offset);
    patch(path, at, sealHeader(image.subarray(at, at + 4096)));
  }
}

/** Where the copies of the index's last segment are, in a volume of one disk. */
function indexOffsets(path) {
  const image = Buffer.from(Deno.readFileSync(path));
  return [104, 112].map((at) => image.readUInt32LE(HEADERS[1] + at) * 4096);
}

Deno.test("a file that is no volume is called foreign", async () => {
  using scratch = new Scratch();
  const tree = scratch.tree({ empty: "", film: stamped(7, MiB + 1), ext4: new Uint8Array(MiB) });
  patch(`${tree}/ext4`, 1080, "\x53\xef");
  await assertRefused(scratch, [`${tree}/empty`], "foreign", /empty is not a Penstock.* 0 bytes/);
  await assertRefused(scratch, [`${tree}/film`], "foreign", /film is not a Penstock volume/);
  await assertRefused(scratch, [`${tree}/ext4`], "foreign", /not a Penstock volume: .*ext4 file/);
  await assert.rejects(listVolume(`${tree}/none`), { code: "io", message: /none: No such file/ });
  await assert.rejects(listVolume(tree), { code: "io", message: /not a file or a block device/ });
});

Deno.test("a volume that became a file system is not repaired back", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume(FILES);
  patch(disks[0], 0, "XFSB");
  await assertRefused(scratch, disks, "foreign", /holds an XFS file system/);
  await assert.rejects(checkVolume(disks, { repair: true }), { code: "foreign" });
});

Deno.test("a truncated volume is called that, wherever it was cut", async () => {
  using scratch = new Scratch();
  const [disk] = await scratch.volume(FILES);
  for (const size of [2 * MiB - 1, MiB, 20_000, 4096, 100]) {
    Deno.truncateSync(disk, size);
    await assert.rejects(listVolume(disk), { message: /truncated/ });
    await assert.rejects(addToVolume(disk, scratch.tree(FILES)), { message: /truncated/ });
    const found = await checkVolume(disk).then((r) => r.problems[0], (error) => error.message);
    assert.match(found, /truncated/);
    assert.equal(Deno.statSync(disk).size, size);
  }
});

Deno.test("a newer format or feature is refused as far as it asks", async () => {
  using scratch = new Scratch();
  const [original] = await scratch.volume(FILES);
  const variant = (offset, value) => {
    const copy = scratch.copy(original);
    rewriteHeaders(copy, offset, value);
    return [copy];
  };
  await assertRefused(
    scratch,
    variant(8, 2),
    "newer",
    /format 2, newer than the format 1.*upgrade/,
  );
  await assertRefused(scratch, variant(40, 4), "newer", /newer features \(0x4\).*cannot read/);
  const readOnly = variant(36, 1);
  await assertWhole(scratch, readOnly);
  await assert.rejects(removeFromVolume(readOnly, "a.ts"), { message: /cannot change it/ });
  await assert.rejects(checkVolume(readOnly, { repair: true }), { code: "newer" });
  const optional = variant(32, 8);
  await removeFromVolume(optional, "a.ts");
  assert.equal(Deno.readFileSync(optional[0])[HEADERS[2] + 32], 0);
});

Deno.test("members work in any order, and each wrong one is named", async () => {
  using scratch = new Scratch();
  const [a, b, c] = await scratch.volume(FILES, { members: 3 });
  const [, stranger] = await scratch.volume(FILES, { members: 3 });
  await assertWhole(scratch, [c, a, b]);
  const named = (text) => new RegExp(text.replaceAll(".", "\\.").replaceAll("…", ".*"));
  const refused = (disks, code, text) => assertRefused(scratch, disks, code, named(text));
  await refused([a, c], "members", `3 members, and member 2 …${b.slice(-12)}… is missing`);
  await refused([stranger, a, c], "foreign", `^${stranger} is a member of a different volume`);
  await refused([a, b, c, b], "members", `${b} is given twice`);
  Deno.symlinkSync(b, scratch.path("link"));
  await refused([a, b, scratch.path("link")], "members", "link are the same disk");
  const old = [a, b, c].map((path) => scratch.copy(path));
  await refused([a, b, old[1]], "members", `${b} and ${old[1]} are both member 2`);
  await removeFromVolume([a, b, c], "a.ts");
  await refused([a, old[1], c], "members", `${old[1]} is a stale copy of member 2`);
  await removeFromVolume(old, "show/b.ts");
  await refused([a, b, old[2]], "members", `${old[2]} and ${a} … changed separately`);
});

Deno.test("export saves the files of the members that are left", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume(FILES, { members: 2 });
  const out = scratch.path();
  for (const disk of disks) {
    await assert.rejects(exportVolume(disk, out, { force: true }), {
      message: /is missing \(exported 1 of 2/,
    });
  }
  assert(sameFiles(readTree(out), new Map(Object.entries(FILES))));
});

Deno.test("one damaged copy of a header or the index loses nothing, and is repaired", async () => {
  using scratch = new Scratch();
  const [original] = await scratch.volume(FILES);
  for (const offset of [...HEADERS, ...indexOffsets(original)]) {
    const disk = scratch.copy(original);
    patch(disk, offset + 70, "\xaa\xbb\xcc");
    const { problems, files } = await checkVolume(disk);
    assert.match(problems.join("\n"), /^[^\n]* is damaged: `volume check --repair` restores it$/);
    assert.equal(files, 2);
    if (offset === 0) await assertRefused(scratch, [disk], "damaged", /header of .* is damaged/);
    else await assertWhole(scratch, disk);
    assert.deepEqual((await checkVolume(disk, { repair: true })).problems, []);
    await assertWhole(scratch, disk);
  }
});

Deno.test("damage to both copies is named", async () => {
  using scratch = new Scratch();
  const [headers] = await scratch.volume(FILES);
  const index = scratch.copy(headers);
  for (const offset of HEADERS.slice(1)) patch(headers, offset + 50, "\xaa");
  await assertRefused(scratch, [headers], "damaged", /Both commit headers of .* are damaged/);
  for (const offset of indexOffsets(index)) patch(index, offset + 70, "\xaa");
  await assertRefused(scratch, [index], "damaged", /index is damaged: wrong checksum at block/);
});

Deno.test("a damaged file is named, and is not exported", async () => {
  using scratch = new Scratch();
  const [disk] = await scratch.volume(FILES);
  patch(disk, Buffer.from(Deno.readFileSync(disk)).indexOf(FILES["a.ts"]) + 49_999, "\xaa");
  const problem = '"a.ts" is damaged: its checksum is wrong';
  assert.deepEqual((await checkVolume(disk)).problems, [problem]);
  const out = scratch.path();
  await assert.rejects(exportVolume(disk, out), { message: `${problem} (exported 1 of 2 files)` });
  assert.deepEqual([...readTree(out).keys()], ["show/b.ts"]);
});

Deno.test("an add that cannot be finished changes nothing", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume(FILES);
  const refused = (files, expected, options) =>
    assert.rejects(addToVolume(disks, scratch.tree(files), options), expected);
  await refused({ "a.ts": "x", big: new Uint8Array(2 * MiB) }, {
    code: "full",
    message: /full: the files need 2 MiB, and 1.8 MiB is free/,
  });
  await refused({ show: "x" }, { code: "invalid", message: /has a directory of that name/ });
  await refused({ "a.ts/x": "x" }, { code: "invalid", message: /"a.ts" is a file in the volume/ });
  await refused({ x: "x" }, { code: "invalid", message: /"..\/x"/ }, { prefix: ".." });
  await refused({ x: "x" }, { message: /up to 4095 bytes/ }, { prefix: "p".repeat(4094) });
  await assert.rejects(addToVolume(disks, scratch.path("none")), { message: /none": No such/ });

  const stop = new AbortController();
  const stopping = { signal: stop.signal, onProgress: () => stop.abort() };
  await refused({ "a.ts": "x", y: "y" }, { name: "AbortError" }, stopping);
  for (const size of [10, 2000]) {
    const source = scratch.tree({ "a.ts": stamped(3, 2000), growing: stamped(4, 1000) });
    const onProgress = () => Deno.truncateSync(`${source}/growing`, size);
    await assert.rejects(addToVolume(disks, source, { onProgress }), /growing" changed while/);
  }
  await assert.rejects(removeFromVolume(disks, ["a.ts", "none"]), { code: "missing" });
  await assert.rejects(removeFromVolume(disks, "show"), { message: /use --recursive/ });
  await assertWhole(scratch, disks);
});

Deno.test("create refuses whatever is not blank, and then has changed no disk", async () => {
  using scratch = new Scratch();
  const [volume] = await scratch.volume(FILES);
  const marked = (offset, signature, size = 2 * MiB) => {
    const path = `${scratch.tree({ disk: new Uint8Array(size) })}/disk`;
    patch(path, offset, signature);
    return path;
  };
  const cases = [
    [volume, /already holds a Penstock volume: use --force/],
    [marked(510, "\x55\xaa"), /MBR partition table/],
    [marked(510, "\x55\xaaEFI PART"), /GPT partition table/],
    [marked(65_600, "_BHRfS_M"), /Btrfs/],
    [marked(2 * MiB - 512, "EFI PART"), /not blank/],
    [marked(0, "notes", 5), /not blank/],
  ];
  for (const [path, message] of cases) {
    const before = images([path]);
    for (const sizeBytes of [undefined, MiB, 4 * MiB]) {
      const attempt = createVolume([scratch.path("new"), path], { sizeBytes });
      await assert.rejects(attempt, { code: "exists", message });
    }
    assert(sameFiles(images([path]), before) && !existsSync(scratch.path("new")));
    await createVolume(path, { force: true, sizeBytes: 2 * MiB });
    assert.deepEqual(await listVolume(path), []);
  }
  await assert.rejects(createVolume(scratch.path(), { sizeBytes: 4096 }), /at least 1 MiB/);
  await assert.rejects(createVolume([scratch.path("x"), scratch.path("x")]), /given twice/);
  await assert.rejects(createVolume(scratch.path("no/such")), /No such file or directory/);
  await assert.rejects(createVolume([]), /1 to 64 disks/);
});

Deno.test("export follows no link, and overwrites only when forced", async () => {
  using scratch = new Scratch();
  const disks = await scratch.volume(FILES);
  const outside = scratch.tree({ victim: "untouched" });
  const out = scratch.tree({});
  Deno.symlinkSync(outside, `${out}/show`);
  await assert.rejects(exportVolume(disks, out, { force: true }), /show" is a link/);
  Deno.removeSync(`${out}/show`);
  Deno.symlinkSync(`${outside}/victim`, `${out}/a.ts`);
  await assert.rejects(exportVolume(disks, out), /a.ts" exists: use --force/);
  await exportVolume(disks, out, { force: true });
  assert(sameFiles(readTree(out), new Map(Object.entries(FILES))));
  assert(sameFiles(readTree(outside), new Map([["victim", Buffer.from("untouched")]])));

  Deno.renameSync(disks[0], `${out}/a.ts`);
  await assert.rejects(exportVolume(`${out}/a.ts`, out, { force: true }), /a disk of this volume/);
});

Deno.test("add follows links only inside its directory, and says what it skips", async () => {
  using scratch = new Scratch();
  const source = scratch.tree({ "v2/a.ts": "a" });
  Deno.symlinkSync("v2", `${source}/latest`);
  Deno.symlinkSync("..", `${source}/v2/up`);
  Deno.symlinkSync(scratch.tree({ secret: "s" }), `${source}/out`);
  Deno.symlinkSync("nowhere", `${source}/dangling`);
  await new Deno.Command("mkfifo", { args: [`${source}/pipe`] }).output();
  const disk = `${source}/self.img`;
  await createVolume(disk, { sizeBytes: MiB });
  const lines = [];
  await addToVolume(disk, source, { log: (line) => lines.push(line) });
  assert.deepEqual((await listVolume(disk)).map((file) => file.name), ["latest/a.ts", "v2/a.ts"]);
  const skipped = lines.map((line) => line.match(/^Skipped "(.*?)"/)[1]);
  assert.deepEqual(skipped, ["dangling", "latest/up", "out", "pipe", "self.img", "v2/up"]);

  await new Deno.Command("sh", { args: ["-c", "echo > \"$(printf 'caf\\351')\""], cwd: source })
    .output();
  await assert.rejects(addToVolume(disk, source), /its name is not UTF-8/);
});
