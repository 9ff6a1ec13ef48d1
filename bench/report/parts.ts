/**
 * What the report says. To show a new suite, add an entry to `SECTIONS`. To add a figure to the
 * summary, add an entry to `BLOCKS`, and its pair of marks to docs/performance.md.
 */
import { FLOOR } from "../servers/start.ts";
import { barChart, EFFICIENCY_TITLE, soakChart } from "./charts.ts";
import { describe, ESTIMATE_ASSUMES, estimateTable, lossesTable, ratiosTable } from "./findings.ts";
import { pathsTable } from "./paths.ts";
import { figure, type Measured, type Results } from "./results.ts";
import { judgeSoak } from "./soak.ts";
import {
  type Column,
  column,
  EFFICIENCY,
  finePercent,
  format,
  HANDSHAKES,
  percent,
  RIG,
  RUNS,
  SERVER,
  STORM,
  table,
  THROUGHPUT,
  VIEWING,
  wanTable,
} from "./tables.ts";

/** Markdown, or "" if its figures have not been measured. */
type Text = (results: Results) => string;

export interface Section {
  readonly title: string;
  /** What was measured, and how to read it. It quotes no result. */
  readonly about: string;
  readonly text: Text;
  readonly plot?: { readonly description: string; draw(results: Results): string | null };
}

function cellsOf({ cells = [] }: Results, ...suites: string[]): Measured[] {
  return cells.filter((cell) => suites.includes(cell.suite));
}

/** A table of cells under several conditions. */
function grid(cells: readonly Measured[], columns: readonly Column<Measured>[]): string {
  return table(cells, [["Load", describe], SERVER, ...columns, RUNS]);
}

/** A table of one workload of a suite, all under the same conditions. */
function list(
  suite: string,
  workload: Measured["workload"],
  columns: readonly Column<Measured>[],
): Text {
  return (results) => {
    const cells = cellsOf(results, suite).filter((cell) => cell.workload === workload);
    return table(cells, [SERVER, ...columns, RUNS]);
  };
}

function bars(suite: string): Section["plot"] {
  return { description: EFFICIENCY_TITLE, draw: (results) => barChart(cellsOf(results, suite)) };
}

function audienceCells(results: Results, workload: Measured["workload"]): Measured[] {
  return cellsOf(results, "audience").filter((cell) => cell.workload === workload);
}

/** What the audience cost each server, and how well it was served. */
function audienceSummary(results: Results): string {
  return table(audienceCells(results, "audience").filter((cell) => cell.server !== FLOOR), [
    SERVER,
    column("Viewers per core", "viewersPerCore"),
    column("Gb per server s", "perServerSecond"),
    column("Segment, median ms", "segmentMedianMs"),
    column("95th, ms", "segmentP95Ms"),
    column("Resent", "resent", finePercent),
  ]);
}

function floorLine(results: Results): string {
  const floor = audienceCells(results, "audience").find((cell) => cell.server === FLOOR);
  if (!floor?.runs.length) return "";
  return `With no server, delivering as many ACKs takes ${
    finePercent(figure(floor, "serverBusy"))
  } ` +
    "of the server's core. That is not subtracted from any figure.";
}

function scaleLine(results: Results): string {
  const most = cellsOf(results, "scale").filter((cell) => cell.server === "penstock")
    .toSorted((a, b) => a.connections - b.connections).at(-1);
  if (!most?.runs.length) return "";
  return `One core serves ${format(most.connections)} saturating HTTPS connections at ` +
    `${format(figure(most, "gigabits"))} Gb/s in ${format(figure(most, "processMegabytes"))} MB.`;
}

function ablationTable(results: Results): string {
  const cells = cellsOf(results, "ablation");
  const shipped = (variant: Measured) =>
    cells.find((cell) => cell.server === "penstock" && describe(cell) === describe(variant));
  const share = (cell: Measured) =>
    percent(figure(cell, "perServerSecond") / figure(shipped(cell), "perServerSecond"));
  return grid(cells, [
    EFFICIENCY,
    ["Of Penstock's", share],
    column("Segment, median ms", "segmentMedianMs"),
    column("Disk per byte", "diskPerByte"),
  ]);
}

function machineLine({ machine }: Results): string {
  if (!machine) return "";
  const { processor, cores, memoryGigabytes, kernel, software, diskInterruptShare } = machine;
  const interrupts = diskInterruptShare === null
    ? "The disk's interrupts could not be traced to a core."
    : `The server's core took ${percent(diskInterruptShare)} of the disk's interrupts.`;
  return `Measured on ${machine.date}: ${cores} cores of an ${processor}, ${memoryGigabytes} GB, ` +
    `Linux ${kernel}, ${software.join(", ")}. ${interrupts}`;
}

/** The generated blocks of README.md and docs/performance.md, by the name in their marks. */
export const BLOCKS: Readonly<Record<string, Text>> = {
  machine: machineLine,
  audience: audienceSummary,
  floor: floorLine,
  ratios: (results) => ratiosTable(cellsOf(results, "audience", "saturating")),
  scale: scaleLine,
  estimate: ({ cells = [] }) => {
    const estimate = estimateTable(cells);
    return estimate && `${ESTIMATE_ASSUMES}\n\n${estimate}`;
  },
};

/** The sections of docs/performance/tables.md, in order. A plot is saved under its section's key. */
export const SECTIONS: Readonly<Record<string, Section>> = {
  audience: {
    title: "An audience",
    about:
      `Suite \`audience\`: [viewers on HTTPS](../benchmarks.md#the-audience), each behind its own
      line and watching something of its own. Every server is offered the same load. The rig alone
      is the cost of delivering their ACKs to nobody.`,
    text: list("audience", "audience", VIEWING),
    plot: bars("audience"),
  },
  lossy: {
    title: "An audience with loss",
    about: "With 1% lost on every path. Viewers choose lower streams, so there are twice as many.",
    text: list("audience", "lossy", VIEWING),
  },
  live: {
    title: "A live event",
    about: "The same lines, with every viewer on one channel.",
    text: list("audience", "live", VIEWING),
  },
  rig: {
    title: "How well the rig kept up",
    about:
      `For the three tables above. A full clients' core or a late middlebox would lengthen segment
      times. A late segment took longer to fetch than to play. Interrupts are those of the server's
      core by the other.`,
    text: (results) => grid(cellsOf(results, "audience"), RIG),
  },
  saturating: {
    title: "Saturating load",
    about:
      `Suite \`saturating\`: wrk on the bare veth. Each connection asks for another 300 KB chunk
      as soon as it has the last.`,
    text: (results) => grid(cellsOf(results, "saturating"), THROUGHPUT),
    plot: bars("saturating"),
  },
  scale: {
    title: "As connections grow",
    about: `Suite \`scale\`: the same load from our client. The window opens once there have been as
      many responses as connections.`,
    text: (results) => grid(cellsOf(results, "scale"), THROUGHPUT),
  },
  ablation: {
    title: "One change at a time",
    about: `Suite \`ablation\`: Penstock with
      [one part changed](../benchmarks.md#one-change-at-a-time).`,
    text: ablationTable,
  },
  handshakes: {
    title: "Handshakes",
    about: `Suite \`handshakes\`: 64 clients each connect, make a full handshake, fetch 64 bytes and
      close.`,
    text: list("handshakes", "handshakes", HANDSHAKES),
  },
  storm: {
    title: "A storm of handshakes",
    about:
      `Suite \`handshakes\`: 256 such clients run beside 64 streams that ask for 1 Gb/s. The key
      is RSA-2048 here, which costs the server enough for one client core to swamp it. First-byte
      times are the streams'.`,
    text: list("handshakes", "storm", STORM),
  },
  losses: {
    title: "Where a peer is ahead",
    about: "Each figure above on which a peer is more than 5% ahead, with the peer furthest ahead.",
    text: ({ cells = [] }) =>
      lossesTable(cells.filter((cell) => !["custom", "settings"].includes(cell.suite))),
  },
  wan: {
    title: "Slow and lossy paths",
    about: `\`deno task bench:wan\`: our TCP beside the kernel's under nginx, on
      [paths with a bottleneck](../benchmarks.md#slow-and-lossy-paths). The ratio is Penstock's over
      nginx's, with its standard error where a cell has several paths. Disk per byte is Penstock's,
      with refetches.`,
    text: ({ wan = [] }) => wanTable(wan),
  },
  paths: {
    title: "Awkward paths",
    about: `\`deno task bench:wan --only paths\`: CUBIC on twin paths of 20 Mb/s and 40 ms, with a
      queue of one round trip. Each pair of figures is Penstock's, then nginx's.`,
    text: ({ paths = [] }) => pathsTable(paths.filter((cell) => !cell.shared)),
  },
  fairness: {
    title: "Sharing a bottleneck",
    about: `\`deno task bench:wan --only fairness\`: one flow of ours and one kernel CUBIC flow
      start together and share each drop-tail queue for 30 s.`,
    text: ({ paths = [] }) => pathsTable(paths.filter((cell) => cell.shared)),
  },
  soak: {
    title: "Soak",
    about: "`deno task bench:soak`: memory while [connections come and go](../benchmarks.md#soak).",
    text: ({ soak }) => soak ? judgeSoak(soak).summary : "",
    plot: { description: "Memory over time", draw: soakChart },
  },
};
