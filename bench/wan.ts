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
import { wanTable } from "./report/tables.ts";
import type { WanCell, WanMeasured } from "./report/results.ts";
import { sum } from "./measure/statistics.ts";
import { BOTTLENECK_MEGABITS, measureBatch, type WanJob } from "./measure/wan.ts";

const HELP = `Usage: deno task bench:wan [FLAGS]

Goodput of Penstock and nginx behind a 200 Mb/s bottleneck that buffers one round trip of data.
With no flags, runs every cell and rewrites docs/performance.md. Lists are joined by commas.

  --congestion LIST       cubic,bbr
  --rtt LIST              10,40,100 (milliseconds)
  --loss LIST             0,1,3 (per cent)
  --scheme LIST           https. Also http.
  --object LIST           long: one bulk transfer. Also chunks: 300 KB requests, one after another.
  --only KIND             goodput, or fairness (both servers on one bottleneck). The default is both.
  --seconds N             For each batch of cells: 25, or 50 for slow paths and fairness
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
/** A contest, or BBR under loss, turns much on when the first losses fall. */
const CHANCY_PATHS = 3;
/** Slow flows travel in small frames, which cost this many times the CPU for each bit. */
const SLOW_COST = 2;

interface Planned extends WanJob {
  readonly needsLong: boolean;
  /** Its share of the budget. */
  readonly megabits: number;
}

/** Only for planning: CUBIC under random loss follows Mathis's formula, and the rest fill the link. */
function expectedMegabits({ congestion, rttMs, lossPercent }: WanCell): number {
  if (congestion === "bbr") return BOTTLENECK_MEGABITS;
  const mathis = SEGMENT_BITS / (rttMs * 1000) * Math.sqrt(1.5 / (lossPercent / 100));
  return Math.min(BOTTLENECK_MEGABITS, mathis);
}

function plan(values: Values): Planned[] {
  const congestions = choices("congestion", values.congestion, ["cubic", "bbr"]);
  const rtts = numbers("rtt", values.rtt, [1, 1000]) ?? [10, 40, 100];
  const losses = numbers("loss", values.loss, [0, 50]);
  const schemes = choices("scheme", values.scheme, ["http", "https"]);
  const objects = choices("object", values.object, ["long", "chunks"]) ?? ["long" as const];
  const kinds = choices("only", values.only, ["goodput", "fairness"]) ?? ["goodput", "fairness"];
  const paths = numbers("paths", values.paths, [1, 1000])?.[0];

  const cells: WanCell[] = [];
  const add = (contest: boolean, grid: Pick<WanCell, "congestion" | "lossPercent">) => {
    for (const scheme of schemes ?? ["https" as const]) {
      for (const object of objects) {
        for (const rttMs of rtts) cells.push({ ...grid, scheme, object, rttMs, contest });
      }
    }
  };
  if (kinds.includes("goodput")) {
    for (const congestion of congestions ?? ["cubic", "bbr"] as const) {
      for (const lossPercent of losses ?? [0, 1, 3]) add(false, { congestion, lossPercent });
    }
    // Plain HTTP refetches by block and not by record, so its disk cost is worth two more cells.
    const plain = cells.filter((cell) =>
      !schemes && cell.congestion === "cubic" && cell.rttMs === 40 && cell.lossPercent <= 1
    );
    cells.push(...plain.map((cell) => ({ ...cell, scheme: "http" as const })));
  }
  if (kinds.includes("fairness")) {
    for (const congestion of congestions ?? ["cubic" as const]) {
      for (const lossPercent of losses ?? [0]) add(true, { congestion, lossPercent });
    }
  }
  return cells.map((cell) => {
    const each = expectedMegabits(cell);
    const slow = each < SLOW_CELL_MEGABITS;
    const suited = slow ? Math.min(MOST_PATHS, Math.ceil(SLOW_CELL_MEGABITS / each)) : 1;
    const chancy = cell.contest || cell.lossPercent > 0;
    const count = Math.round(paths ?? (chancy ? Math.max(CHANCY_PATHS, suited) : suited));
    const megabits = count * each * (cell.contest ? 1 : 2) * (slow ? SLOW_COST : 1);
    return { cell, paths: count, needsLong: slow || cell.contest, megabits };
  });
}

/** Packs cells into batches that run at once. Cells that need long runs go together. */
function batchesOf(cells: readonly Planned[], budget: number): Planned[][] {
  const batches: Planned[][] = [];
  for (const cell of cells.toSorted((a, b) => Number(b.needsLong) - Number(a.needsLong))) {
    const fits = (batch: Planned[]) => sum([...batch, cell].map((one) => one.megabits)) <= budget;
    const batch = batches.find(fits);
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
  const batches = batchesOf(plan(values), budget);

  using parts = scope();
  const bench = setUp(parts, values);
  const machine = describeMachine(bench.cores);
  const wan: WanMeasured[] = [];
  for (const [i, batch] of batches.entries()) {
    const length = seconds ?? (batch.some((job) => job.needsLong) ? 50 : 25);
    console.error(`Batch ${i + 1} of ${batches.length}: ${batch.length} cells for ${length} s`);
    const measured = await measureBatch(bench, batch, { seconds: length, seed });
    if (batches.length > 1) console.error(wanTable(measured));
    wan.push(...measured);
    record(values, { machine, wan });
  }
  for (const [contest, cells] of Map.groupBy(wan, (cell) => cell.contest)) {
    console.log(`\n${contest ? "Sharing a bottleneck with kernel CUBIC" : "Goodput"}`);
    console.log(wanTable(cells));
  }
  return wan.every((cell) => cell.errors === 0);
});
