/** `deno task bench`: Penstock beside its peers, on one core each. */
import { parseFlags, UsageError } from "../cli/command.ts";
import { hasProgram } from "../tasks/packages.ts";
import {
  choices,
  COMMON_FLAGS,
  COMMON_HELP,
  DOCS,
  numbers,
  record,
  RESULTS,
  runCommand,
  setUp,
} from "./command.ts";
import type { Bench } from "./rig/lab.ts";
import { describeMachine, descriptorLimit } from "./rig/machine.ts";
import { measureAudience } from "./measure/audience.ts";
import { measure } from "./measure/run.ts";
import { scope } from "./rig/process.ts";
import { writeReport } from "./report/page.ts";
import { comparisonTable, progressLine } from "./report/tables.ts";
import {
  type Cell,
  conditionsOf,
  hasViewers,
  loadResults,
  type Measured,
  PATHS,
  WORKLOADS,
} from "./report/results.ts";
import { canHold, PENSTOCKS, SERVER_NAMES } from "./servers/start.ts";
import { sum } from "./measure/statistics.ts";
import {
  DEFAULT_SUITES,
  expand,
  type Grid,
  type Planned,
  SUITES,
  times,
  VIEWERS,
} from "./measure/suites.ts";

const CHANGES = Object.keys(PENSTOCKS).slice(1).map((name) => name.replace("penstock-", ""));

const HELP = `Usage: deno task bench [FLAGS]

With no flags, runs every suite and redraws the report in docs/. Lists are joined by commas.

  --suite LIST            ${Object.keys(SUITES).join(", ")}

These narrow a suite. Without --suite, they describe cells of your own:
  --servers LIST          penstock,nginx-disk. Also nginx-ram, h2o-disk, h2o-ram,
                          deno-ram, PEER:SETTING, and penstock-CHANGE, where CHANGE is one of
                          ${CHANGES.join(", ")}
  --connections LIST      256
  --scheme LIST           https. Also http.
  --path LIST             direct. Also delay (10-40 ms) and loss (the same, with 1% lost).
  --workload LIST         wrk, or saturate above 1,000 connections. Also paced, handshakes, storm,
                          and the cells of suite audience: audience, lossy, live.
  --viewers N             In those three: ${VIEWERS}, or twice that in the suite's lossy cell.
                          Suite audience takes any --servers.
  --rate GBITS            The offered load of paced and storm: 2

  --seconds N             The measured window: 5, or 8 with viewers
  --warm-up N             Seconds of load before it, in which V8 compiles: 6
  --runs N                For every cell: 3, or as the suite has it
  --perf FILE             Profile the server's core during the window. Further runs add .2, .3...
  --steer                 Move each side's receive processing to its own core (RPS)
  --plan                  List the cells, and run nothing
  --report                Redraw the report and the README's figures, and run nothing
${COMMON_HELP}

Example: deno task bench --suite audience --workload audience --servers penstock --runs 1 --perf perf.data`;

const FLAGS = {
  ...COMMON_FLAGS,
  "suite": { type: "string" },
  "servers": { type: "string" },
  "connections": { type: "string" },
  "scheme": { type: "string" },
  "path": { type: "string" },
  "workload": { type: "string" },
  "viewers": { type: "string" },
  "rate": { type: "string" },
  "seconds": { type: "string" },
  "warm-up": { type: "string" },
  "runs": { type: "string" },
  "perf": { type: "string" },
  "steer": { type: "boolean" },
  "plan": { type: "boolean" },
  "report": { type: "boolean" },
} as const;

type Values = ReturnType<typeof parseFlags<typeof FLAGS>>["values"];

/** wrk opens all its connections at once, which at higher counts measures a handshake storm. */
const MOST_WRK_CONNECTIONS = 1000;

function plan(values: Values): Planned[] {
  const suites = choices("suite", values.suite, Object.keys(SUITES));
  const servers = choices("servers", values.servers, SERVER_NAMES);
  const counts = numbers("connections", values.connections, [1, 50_000])?.map(Math.round);
  const schemes = choices("scheme", values.scheme, ["http", "https"]);
  const paths = choices("path", values.path, PATHS);
  const workloads = choices("workload", values.workload, WORKLOADS);
  const rate = numbers("rate", values.rate, [0.001, 400])?.[0];
  const runs = numbers("runs", values.runs, [1, 100])?.[0];
  const viewers = numbers("viewers", values.viewers, [1, 5000])?.map(Math.round);

  if (!suites && (servers || counts || schemes || paths || workloads)) {
    const many = counts?.some((count) => count > MOST_WRK_CONNECTIONS);
    return (workloads ?? [rate ? "paced" : many ? "saturate" : "wrk"]).flatMap((workload) =>
      expand("custom", {
        servers: times(runs ?? 3, servers ?? ["penstock", "nginx-disk"]),
        connections: hasViewers(workload) ? viewers ?? counts ?? [VIEWERS] : counts ?? [256],
        offeredGigabits: workload === "paced" || workload === "storm" ? rate ?? 2 : undefined,
        workload,
        schemes,
        paths,
      })
    );
  }
  const allows = <T>(list: T[] | undefined, value: T) => list?.includes(value) ?? true;
  const adjusted = (suite: string, grid: Grid): Grid => ({
    ...grid,
    ...viewers && hasViewers(grid.workload) && { connections: viewers },
    ...servers && suite === "audience" && { servers: times(3, servers) },
  });
  return (suites ?? DEFAULT_SUITES)
    .flatMap((suite) => SUITES[suite].flatMap((grid) => expand(suite, adjusted(suite, grid))))
    .filter((cell) =>
      allows(servers, cell.server) && allows(counts, cell.connections) &&
      allows(schemes, cell.scheme) && allows(paths, cell.path) && allows(workloads, cell.workload)
    )
    .map((cell) => ({
      ...cell,
      runs: runs ?? cell.runs,
      offeredGigabits: cell.offeredGigabits && (rate ?? cell.offeredGigabits),
    }));
}

interface Timing {
  readonly seconds: number | undefined;
  readonly warmUpSeconds: number;
  nextProfile(): string | undefined;
}

/** The servers take turns, so that a drift in the machine's speed touches all alike. */
async function compare(bench: Bench, group: Planned[], timing: Timing): Promise<Measured[]> {
  const cells = group.map((cell): Measured => ({ ...cell, runs: [] }));
  for (let round = 0; group.some((cell) => round < cell.runs); round++) {
    for (const [i, cell] of cells.entries()) {
      if (round >= group[i].runs || cell.failure) continue;
      if (!canHold(cell.server, cell.connections)) {
        cell.failure = `not run: needs over ${descriptorLimit()} descriptors in one process`;
        continue;
      }
      try {
        const profile = timing.nextProfile();
        const viewers = hasViewers(cell.workload);
        const seconds = timing.seconds ?? (viewers ? 8 : 5);
        const options = { ...timing, seconds, seed: round + 1, profile };
        const run = await (viewers ? measureAudience : measure)(bench, cell, options);
        cell.runs.push(run);
        console.error(progressLine(cell, run) + (profile ? `  ${profile}` : ""));
      } catch (error) {
        console.error(`${cell.server}: ${(error as Error).message}`);
        cell.failure = "failed";
      }
    }
  }
  return cells;
}

await runCommand(async () => {
  const { values, positionals } = parseFlags(Deno.args, FLAGS);
  if (positionals.length > 0) throw new UsageError(`Unexpected argument "${positionals[0]}"`);
  if (values.help) console.log(HELP);
  if (values.report) writeReport(DOCS, loadResults(RESULTS));
  if (values.help || values.report) return true;

  const planned = plan(values);
  if (planned.length === 0) throw new UsageError("No cell of the suite matches those flags");
  const groups = Map.groupBy(planned, conditionsOf);
  let profiles = 0;
  const timing = {
    seconds: numbers("seconds", values.seconds, [0.1, 3600])?.[0],
    warmUpSeconds: numbers("warm-up", values["warm-up"], [0, 3600])?.[0] ?? 6,
    nextProfile: () => values.perf && values.perf + (++profiles > 1 ? `.${profiles}` : ""),
  };
  if (values.plan) {
    for (const [conditions, group] of groups) {
      console.log(`${conditions}: ${group.map((c) => `${c.server} x${c.runs}`).join(", ")}`);
    }
    console.log(`${sum(planned.map((cell) => cell.runs))} runs`);
    return true;
  }

  if (values.perf && !hasProgram("perf")) {
    throw new Error("--perf needs: apt-get install linux-perf");
  }
  using parts = scope();
  const common = setUp(parts, values);
  const symbols = values.perf ? ["--v8-flags=--perf-basic-prof"] : [];
  const denoFlags = [...symbols, ...common.denoFlags];
  const bench = { ...common, denoFlags, steer: values.steer ?? false };
  const machine = describeMachine(bench.cores);
  const measured: Measured[] = [];
  const replaced = (cell: Cell) => !values.suite || planned.some((one) => one.suite === cell.suite);
  for (const [conditions, group] of groups) {
    console.log(`\n${conditions} (${Math.round(performance.now() / 1000)} s)`);
    const cells = await compare(bench, group, timing);
    console.log(comparisonTable(cells));
    measured.push(...cells);
    record(values, { machine, cells: measured }, replaced);
  }
  return measured.every((cell) =>
    cell.failure !== "failed" && cell.runs.every((run) => run.errors === 0)
  );
});
