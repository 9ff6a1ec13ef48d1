import assert from "node:assert/strict";
import { main } from "../../../cli/main.ts";
import { ProgressLine } from "../../../cli/volume_progress.ts";
import { runCli } from "../../support/server.ts";
import { MiB, patch, readTree, Scratch, stamped } from "./scratch.ts";
import { sameFiles } from "./simulated.ts";

/** Runs the command in this process, which saves starting one for each line. */
async function volume(...args) {
  const { log, error } = console;
  const [stdout, stderr] = [[], []];
  console.log = (...words) => void stdout.push(words.at(-1));
  console.error = (...words) => void stderr.push(words.at(-1));
  try {
    const code = await main(["volume", ...args]);
    return { code, stdout: stdout.join("\n"), stderr: stderr.join("\n") };
  } finally {
    Object.assign(console, { log, error });
  }
}

async function output(...args) {
  const { code, stdout, stderr } = await volume(...args);
  assert.equal(code, 0, stderr);
  return stdout;
}

Deno.test("each command does its work and says what it did", async () => {
  using scratch = new Scratch();
  const [a, b] = [scratch.path("a.img"), scratch.path("b.img")];
  const both = `${b},${a}`;
  const source = scratch.tree({
    "-dash": "123456789",
    "line\nbreak": "",
    "s/1.ts": stamped(1, MiB),
  });
  Deno.utimeSync(`${source}/-dash`, 1e9, 1e9);
  assert.match(await output("create", a, b, "--size", "4M"), /^Created a volume of 8 MiB/);
  assert.equal(await output("add", both, source), "Added 3 files (1 MiB)");
  assert.equal(await output("add", both, source, "--skip-unchanged"), "Added 0 files (0 B)");
  assert.deepEqual((await output("ls", both)).split("\n").map((line) => line.trim()), [
    "9  -dash",
    '0  "line\\nbreak"',
    "1048576  s/1.ts",
  ]);
  // cbf43926 is the published check value of CRC-32.
  assert.match(await output("ls", both, "-l"), /^ +9 {2}2001-09-09T01:46:40Z {2}cbf43926 {2}\//);
  assert.equal(JSON.parse((await output("ls", both, "--json")).split("\n")[1]).name, "line\nbreak");
  assert.match(await output("check", both), /sound: 3 files \(1 MiB\), 6.9 MiB of 8 MiB free/);
  assert.equal(await output("export", both, scratch.path("out")), "Exported 3 files (1 MiB)");
  assert(sameFiles(readTree(scratch.path("out")), readTree(source)));
  assert.equal(Deno.statSync(scratch.path("out/-dash")).mtime.getTime(), 1e12);
  assert.equal(await output("add", both, `${source}/-dash`, "--prefix", "s"), "Added 1 file (9 B)");
  assert.equal(await output("rm", both, "-r", "--", "s/", "-dash"), "Removed 3 files (1 MiB)");
});

Deno.test("wrong usage exits with 2, and a failure with 1", async () => {
  using scratch = new Scratch();
  const [disk] = await scratch.volume({ a: "content" });
  const cases = [
    [[], 2, /needs one of create, add/],
    [["crate"], 2, /Unknown command volume crate.*create/],
    [["create"], 2, /DISK is missing/],
    [["create", scratch.path(), "--size", "big"], 2, /--size needs a value such as 4G/],
    [["add", disk], 2, /DIR is missing/],
    [["ls", disk, disk], 2, /join a volume's disks with commas/],
    [["ls", `${disk},`], 2, /empty path/],
    [["ls", disk, "--force"], 2, /Unknown flag --force/],
    [["ls", disk, "--disk", "tape"], 2, /--disk is auto/],
    [["rm", disk], 2, /NAME is missing/],
    [["rm", disk, "b"], 1, /no file named "b"/],
    [["ls", disk, "--disk", "nvme"], 1, /not a whole NVMe namespace/],
    [["create", disk], 1, /already holds a Penstock volume/],
  ];
  for (const [args, status, message] of cases) {
    const { code, stdout, stderr } = await volume(...args);
    assert.deepEqual([code, stdout, stderr.includes("\n")], [status, "", false], stderr);
    assert.match(stderr, message);
  }
  assert.match(await output("add", "--help"), /Examples:\n {2}penstock volume create/);
  patch(disk, 16 * 4096, "X");
  const { code, stderr } = await runCli(["volume", "check", disk]);
  assert.equal(code, 1);
  assert.match(stderr, /^penstock: "a" is damaged: its checksum is wrong \(1 problem found/);
});

Deno.test("progress appears only on long work, and leaves a terminal clean", () => {
  for (const terminal of [false, true]) {
    let now = 0;
    let text = "";
    const screen = { terminal, write: (more) => text += more, nowMs: () => now };
    const line = new ProgressLine("Adding", screen);
    for (const files of [0, 1, 2, 3]) {
      now = [0, 900, 2000, 2100][files];
      line.onProgress({ files, totalFiles: 4, bytes: files * MiB, totalBytes: 4 * MiB });
    }
    line[Symbol.dispose]();
    const shown = "Adding: 50%, 2 of 4 files, 2 MiB of 4 MiB, 1 MiB/s";
    assert.equal(text, terminal ? `\r\x1b[K${shown}\r\x1b[K` : `${shown}\n`);
  }
});
