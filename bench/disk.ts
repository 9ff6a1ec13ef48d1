/** Throughput and latency of the disk queue by read size and window, beside fio and pread. */
import { randomFillSync } from "node:crypto";
import { cpus, release } from "node:os";
import { parseFlags } from "../cli/command.ts";
import { DOCS, runCommand } from "./command.ts";
import { type Load, type ReaderName, READERS } from "./disk/readers.ts";
import {
  type Cell,
  type DiskResults,
  renderTables,
  shareOfFio,
  SIZE_SWEEP_WINDOW,
  TARGET_BYTES,
  TARGET_SHARE,
  WINDOW_SWEEP_BYTES,
} from "./disk/report.ts";
import { execute, scope, sleep } from "./rig/process.ts";

const HELP = `Usage: deno task bench:disk [--short] [--file PATH] [--json FILE]

  --short      Only 16 KiB and 64 KiB reads against fio (half a minute; the whole takes under three)
  --file PATH  Read this file or device, which is never written (default: 2 GiB made in /var/tmp)
  --json FILE  Write every sample there

With no flags it rewrites docs/disks.json and the tables of docs/disks.md.
Exits with 1 if the queue is below ${TARGET_SHARE} of fio at 16 KiB or 64 KiB.`;

const FILE_BYTES = 2 ** 31;
const RUN_SECONDS = 0.6;
const TABLES = /(?<=<!-- bench:disk -->\n)[^]*(?=<!-- end -->)/;
const AGAINST_FIO: readonly ReaderName[] = ["penstock", "fio", "fio batched"];

function plan(short: boolean): Cell[] {
  const cell = (load: Load, readers: readonly ReaderName[]): Cell => ({
    ...load,
    samples: Object.fromEntries(readers.map((reader) => [reader, []])),
  });
  const bySize = (sizes: readonly number[], readers: readonly ReaderName[]): Cell[] =>
    sizes.map((readBytes) => cell({ readBytes, window: SIZE_SWEEP_WINDOW }, readers));
  if (short) return bySize(TARGET_BYTES, AGAINST_FIO);
  return [
    ...bySize([4096, ...TARGET_BYTES, 320 * 1024], [...AGAINST_FIO, "threads", "pread"]),
    ...[1, 4, 16, 128].map((window) =>
      cell({ readBytes: WINDOW_SWEEP_BYTES, window }, AGAINST_FIO)
    ),
    cell({ readBytes: 4096, window: 128 }, AGAINST_FIO),
  ];
}

/** Writes real blocks: a hole is read without the disk. */
function makeFile(parts: DisposableStack): string {
  const path = Deno.makeTempFileSync({ dir: "/var/tmp", prefix: "penstock-disk-" });
  parts.defer(() => Deno.removeSync(path));
  const block = new Uint8Array(16 << 20);
  for (let written = 0; written < FILE_BYTES; written += block.length) {
    Deno.writeFileSync(path, randomFillSync(block), { append: true });
  }
  execute(["dd", `of=${path}`, "oflag=nocache", "conv=notrunc,fdatasync", "count=0"]);
  return path;
}

function describeConditions(path: string, rounds: number): string {
  const store = path.startsWith("/dev/")
    ? path
    : `a file on ${execute(["findmnt", "-fno", "FSTYPE", "-T", path]).trim()}`;
  return `Medians of ${rounds} alternating runs of ${RUN_SECONDS} s, reading ${store}. ` +
    `${cpus().length} cores of ${cpus()[0].model}, Linux ${release().match(/^[\d.]+/)![0]}, ` +
    `${execute(["fio", "--version"]).trim()}.`;
}

function publish(results: DiskResults): void {
  const [page, json] = [`${DOCS}/disks.md`, `${DOCS}/disks.json`];
  save(json, results);
  const text = Deno.readTextFileSync(page).replace(TABLES, () => `\n${renderTables(results)}\n\n`);
  Deno.writeTextFileSync(page, text);
  execute([Deno.execPath(), "fmt", "--quiet", page, json]);
}

function save(path: string, results: DiskResults): void {
  const round = (_: string, value: unknown): unknown =>
    typeof value === "number" && !Number.isInteger(value) ? Number(value.toPrecision(4)) : value;
  Deno.writeTextFileSync(path, `${JSON.stringify(results, round, 2)}\n`);
}

await runCommand(async () => {
  const { values: { short = false, file, json, help } } = parseFlags(Deno.args, {
    short: { type: "boolean" },
    file: { type: "string" },
    json: { type: "string" },
    help: { type: "boolean" },
  });
  if (help) {
    console.log(HELP);
    return true;
  }
  using parts = scope();
  const path = file ?? makeFile(parts);
  const cells = plan(short);
  const rounds = short ? 5 : 3;
  for (let round = 0; round < rounds; round++) {
    console.error(`Round ${round + 1} of ${rounds}`);
    for (const cell of cells) {
      const readers = Object.keys(cell.samples) as ReaderName[];
      for (const reader of round % 2 === 0 ? readers : readers.reverse()) {
        cell.samples[reader]!.push(READERS[reader](path, cell, RUN_SECONDS));
        // Lets a signal's handler run.
        await sleep(0);
      }
    }
  }
  const results = { conditions: describeConditions(path, rounds), cells };
  console.log(renderTables(results));
  if (json !== undefined) save(json, results);
  if (Deno.args.length === 0) publish(results);
  return cells
    .filter((cell) => cell.window === SIZE_SWEEP_WINDOW && TARGET_BYTES.includes(cell.readBytes))
    .every((cell) => shareOfFio(cell) >= TARGET_SHARE);
});
