/** `deno task bench:wan`: our TCP against the kernel's, on slow and lossy paths. */
import { parseFlags, UsageError } from "../cli/command.ts";
import {
  choices,
  COMMON_FLAGS,
  COMMON_HELP,
  numbers,
  record,
  runCommand,
  setUp,
} from "./command.ts";
import { describeMachine } from "./rig/machine.ts";
import { scope } from "./rig/process.ts";
import { pathsTable } from "./report/paths.ts";
import type { PathMeasured } from "./report/results.ts";
import { wanTable } from "./report/tables.ts";
import type { WanCell, WanMeasured } from "./report/results.ts";
import { measurePaths, megabitsOf, PATH_CELLS } from "./measure/paths.ts";
import { sum } from "./measure/statistics.ts";
import { BOTTLENECK_MEGABITS, measureBatch, type WanJob } from "./measure/wan.ts";

const HELP = `Usage: deno task bench:wan [FLAGS]

Penstock beside nginx on three kinds of cell. goodput: a 200 Mb/s bottleneck that buffers one round
trip. paths: policers, stalls, reordering and old clients. fairness: both servers in one queue.
With no flags, runs every cell and rewrites docs/performance.md. Lists are joined by commas.

  --only LIST             goodput,paths,fairness
  --cells LIST            Only these cells of paths and fairness:
${
  Object.entries(PATH_CELLS).map(([name, { label }]) => `      ${name.padEnd(20)}${label}`).join(
    "\n",
  )
}
  --congestion LIST       For goodput, as the next four are: cubic,bbr
  --rtt LIST              10,100 (milliseconds)
  --loss LIST             0,1 (per cent)
  --scheme LIST           https. Also http.
  --object LIST           long: one bulk transfer. Also chunks: 300 KB requests, one after another.
  --seconds N             For each cell. The default suits the cell, and is at most 30.
  --paths N               Independent paths in each cell. The default suits the cell's speed.
  --budget MBITS          How much traffic to run at once: 1200
  --seed N                For the loss: 1
${COMMON_HELP}

Example: deno task bench:wan --only goodput --congestion cubic --rtt 40 --loss 1 --seconds 10`;

const FLAGS = {
  ...COMMON_FLAGS,
  "congestion": { type: "string" },
  "rtt": { type: "string" },
  "loss": { type: "string" },
  "scheme": { type: "string" },
  "object": { type: "string" },
  "only": { type: "string" },
  "cells": { type: "string" },
  "seconds": { type: "string" },
  "paths": { type: "string" },
  "budget": { type: "string" },
  "seed": { type: "string" },
} as const;

type Values = ReturnType<typeof parseFlags<typeof FLAGS>>["values"];

const SEGMENT_BITS = 1448 * 8;
/** A slow cell gets as many paths as add up to this, which gives each cell about as many losses. */
const SLOW_CELL_MEGABITS = 50;
const MOST_PATHS = 48;
/** BBR under loss turns much on when the first losses fall. */
const CHANCY_PATHS = 3;
/** Slow flows travel in small frames, which cost this many times the CPU for each bit. */
const SLOW_COST = 2;
const KINDS = ["goodput", "paths", "fairness"] as const;

interface Planned extends WanJob {
  /** It needs a longer run to meet enough losses. */
  readonly slow: boolean;
  /** Its share of the budget. */
  readonly megabits: number;
}

/** Only for planning: CUBIC under random loss follows Mathis's formula, and the rest fill the link. */
function expectedMegabits({ congestion, rttMs, lossPercent }: WanCell): number {
  if (congestion === "bbr") return BOTTLENECK_MEGABITS;
  const mathis = SEGMENT_BITS / (rttMs * 1000) * Math.sqrt(1.5 / (lossPercent / 100));
  return Math.min(BOTTLENECK_MEGABITS, mathis);
}

function planGoodput(values: Values, paths: number | undefined): Planned[] {
  const cells: WanCell[] = [];
  const congestions = choices("congestion", values.congestion, ["cubic", "bbr"]);
  const schemes = choices("scheme", values.scheme, ["http", "https"]);
  const objects = choices("object", values.object, ["long", "chunks"]);
  for (const congestion of congestions ?? ["cubic", "bbr"] as const) {
    for (const lossPercent of numbers("loss", values.loss, [0, 50]) ?? [0, 1]) {
      for (const rttMs of numbers("rtt", values.rtt, [1, 1000]) ?? [10, 100]) {
        for (const scheme of schemes ?? ["https" as const]) {
          for (const object of objects ?? ["long" as const]) {
            cells.push({ congestion, scheme, object, rttMs, lossPercent });
          }
        }
      }
    }
  }
  return cells.map((cell) => {
    const each = expectedMegabits(cell);
    const slow = each < SLOW_CELL_MEGABITS;
    const suited = slow ? Math.min(MOST_PATHS, Math.ceil(SLOW_CELL_MEGABITS / each)) : 1;
    const count = paths ?? (cell.lossPercent > 0 ? Math.max(CHANCY_PATHS, suited) : suited);
    return { cell, paths: count, slow, megabits: 2 * count * each * (slow ? SLOW_COST : 1) };
  }).sort((a, b) => Number(b.slow) - Number(a.slow));
}

/** Packs cells into batches that run at once, each into the first that has room. */
function batchesOf<Cell>(
  cells: readonly Cell[],
  cost: (cell: Cell) => number,
  budget: number,
): Cell[][] {
  const batches: Cell[][] = [];
  for (const cell of cells) {
    const batch = batches.find((batch) => sum([...batch, cell].map(cost)) <= budget);
    if (batch) batch.push(cell);
    else batches.push([cell]);
  }
  return batches;
}

await runCommand(async () => {
  const { values, positionals } = parseFlags(Deno.args, FLAGS);
  if (positionals.length > 0) throw new UsageError(`Unexpected argument "${positionals[0]}"`);
  if (values.help) {
    console.log(HELP);
    return true;
  }
  const budget = numbers("budget", values.budget, [1, 100_000])?.[0] ?? 1200;
  const seconds = numbers("seconds", values.seconds, [1, 3600])?.[0];
  const seed = numbers("seed", values.seed, [0, 2 ** 32])?.[0] ?? 1;
  const count = numbers("paths", values.paths, [1, 1000])?.map(Math.round)[0];
  const picked = choices("cells", values.cells, Object.keys(PATH_CELLS));
  const kinds = choices("only", values.only, KINDS) ?? (picked ? [] : KINDS);
  const names = picked ??
    Object.keys(PATH_CELLS).filter((name) =>
      kinds.includes(PATH_CELLS[name].shared ? "fairness" : "paths")
    );
  const planned = kinds.includes("goodput") ? planGoodput(values, count) : [];
  const batches = batchesOf(planned, (job) => job.megabits, budget);

  using parts = scope();
  const bench = setUp(parts, values);
  const machine = describeMachine(bench.cores);
  const wan: WanMeasured[] = [];
  for (const [i, batch] of batches.entries()) {
    const length = seconds ?? (batch.some((job) => job.slow) ? 30 : 15);
    console.error(`Batch ${i + 1} of ${batches.length}: ${batch.length} cells for ${length} s`);
    const measured = await measureBatch(bench, batch, { seconds: length, seed });
    if (batches.length > 1) console.error(wanTable(measured));
    wan.push(...measured);
    record(values, { machine, wan });
  }
  const paths: PathMeasured[] = [];
  for (
    const batch of batchesOf(names, (name) => SLOW_COST * megabitsOf(PATH_CELLS[name]), budget)
  ) {
    console.error(`Paths: ${batch.join(", ")}`);
    paths.push(...await measurePaths(bench, batch, { seconds, paths: count, seed }));
    record(values, { machine, paths });
  }
  if (wan.length > 0) console.log(`\n${wanTable(wan)}`);
  if (paths.length > 0) console.log(`\nPenstock / nginx\n${pathsTable(paths)}`);
  return [...wan, ...paths].every((cell) => cell.errors === 0);
});
