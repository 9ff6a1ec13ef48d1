/**
 * What the report says. To show a new suite, add an entry to `SECTIONS`. To add a figure to the
 * summary, add an entry to `BLOCKS`, and its pair of marks to docs/performance.md.
 */
import { barChart, EFFICIENCY_TITLE, scaleChart, soakChart } from "./charts.ts";
import { describe, ESTIMATE_ASSUMES, estimateTable, lossesTable, ratiosTable } from "./findings.ts";
import { pathsTable } from "./paths.ts";
import { figure, type Measured, type Results } from "./results.ts";
import { judgeSoak } from "./soak.ts";
import {
  type Column,
  column,
  EFFICIENCY,
  FIRST_BYTE,
  HANDSHAKES,
  percent,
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
  return table(cells, [["Scheme, connections, path", describe], SERVER, ...columns, RUNS]);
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

/** The usual plot and table of a suite. */
function throughput(suite: string): Pick<Section, "text" | "plot"> {
  return { text: (results) => grid(cellsOf(results, suite), THROUGHPUT), plot: bars(suite) };
}

function scaleCells(results: Results): Measured[] {
  return cellsOf(results, "scale").toSorted((a, b) =>
    b.scheme.localeCompare(a.scheme) || b.path.localeCompare(a.path) ||
    a.connections - b.connections
  );
}

function ablationTable(results: Results): string {
  const cells = cellsOf(results, "ablation");
  const shipped = (variant: Measured) =>
    cells.find((cell) => cell.server === "penstock" && describe(cell) === describe(variant));
  const share = (cell: Measured) =>
    percent(figure(cell, "perServerSecond") / figure(shipped(cell), "perServerSecond"));
  return grid(cells, [
    column("Gb/s", "gigabits"),
    EFFICIENCY,
    ["Of Penstock's", share],
    column("Gb per machine s", "perMachineSecond"),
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

/** The generated blocks of docs/performance.md, by the name in their marks. */
export const BLOCKS: Readonly<Record<string, Text>> = {
  machine: machineLine,
  ratios: (results) => ratiosTable(cellsOf(results, "headline", "middlebox")),
  estimate: ({ cells = [] }) => {
    const estimate = estimateTable(cells);
    return estimate && `${ESTIMATE_ASSUMES}\n\n${estimate}`;
  },
};

/** The sections of docs/performance/tables.md, in order. A plot is saved under its section's key. */
export const SECTIONS: Readonly<Record<string, Section>> = {
  audience: {
    title: "An audience",
    about: "Suite `audience`: viewers on HTTPS, each behind its own line.",
    text: list("audience", "audience", VIEWING),
  },
  headline: {
    title: "Headline",
    about: `Suite \`headline\`. Each connection asks for another chunk as soon as it has the last.
      Penstock serves a directory, as the peers do. On HTTPS it also runs from a volume, which
      needs no \`stat\` for each request.`,
    ...throughput("headline"),
  },
  middlebox: {
    title: "Through the middlebox",
    about: `Suite \`middlebox\`: the same load, [delayed or lossy](../benchmarks.md#the-middlebox).
      With loss, the client's receiving leaves the server's core, so compare those rows only with
      each other.`,
    ...throughput("middlebox"),
  },
  scale: {
    title: "As connections grow",
    about: `Suite \`scale\`, with our client. The window opens once there have been as many
      responses as connections. First-byte times are mostly queueing, since the load has no limit.`,
    text: (results) => grid(scaleCells(results), [...THROUGHPUT, ...FIRST_BYTE]),
    plot: {
      description: "Efficiency, throughput and memory by connections",
      draw: (results) => scaleChart(scaleCells(results)),
    },
  },
  latency: {
    title: "Time to first byte at equal load",
    about: `Suite \`latency\`: HTTPS requests arrive at random times, 2 Gb/s in all, over 256
      connections. The time runs from when a request was due, so a server that falls behind is
      charged for the wait.`,
    text: list("latency", "paced", [column("Gb/s", "gigabits"), ...FIRST_BYTE, EFFICIENCY]),
  },
  ablation: {
    title: "One change at a time",
    about: `Suite \`ablation\`: Penstock with
      [one part changed](../benchmarks.md#one-change-at-a-time).`,
    text: ablationTable,
    plot: bars("ablation"),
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
