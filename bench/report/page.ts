/** Redraws the plots, and the parts of docs/performance.md between `generated` and `end` marks. */
import { execute } from "../rig/process.ts";
import { type Figure, figure, type Measured, type Results } from "./results.ts";
import { labelOf } from "../servers/start.ts";
import { describe, estimateTable, lossesTable, PATH_LABELS, ratiosTable } from "./findings.ts";
import { barPanel, chart, linePanel } from "./plot.ts";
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
  wanTable,
} from "./tables.ts";

/** Under docs/. It holds the JSON and the plots. */
export const FIGURES = "performance";

const OUR_COLOUR = "#0b6bcb";
const COLOURS: Readonly<Record<string, string>> = {
  "nginx-disk": "#1a7f4b",
  "nginx-malloc": "#0d4d2c",
  "nginx-ram": "#86cfa3",
  "h2o-disk": "#c2570c",
  "h2o-ram": "#f4b183",
  "deno-ram": "#8d96a0",
};
const EFFICIENCY_TITLE = "Gigabits per busy second of the server's core";

function colourOf(server: string): string {
  return COLOURS[server.split(":")[0]] ?? (server === "penstock" ? OUR_COLOUR : "#8fbbe8");
}

function titleOf({ scheme, connections, path }: Measured): string {
  const count = connections.toLocaleString("en-US");
  return `${scheme.toUpperCase()}, ${count} connections, ${PATH_LABELS[path]}`;
}

function barChart(cells: readonly Measured[]): string | null {
  const panels = [...Map.groupBy(cells, titleOf)].map(([title, group]) =>
    barPanel(
      title,
      group.map((cell) => ({
        label: labelOf(cell.server),
        colour: colourOf(cell.server),
        value: figure(cell, "perServerSecond"),
      })),
    )
  );
  return chart(EFFICIENCY_TITLE, panels);
}

function scaleChart(cells: readonly Measured[]): string | null {
  const plots: [string, Figure][] = [
    ["gigabits per server second", "perServerSecond"],
    ["Gb/s", "gigabits"],
    ["process memory, MB", "processMegabytes"],
  ];
  const panels = plots.flatMap(([title, name]) =>
    ["https", "http"].map((scheme) => {
      const direct = cells.filter((cell) => cell.scheme === scheme && cell.path === "direct");
      const series = [...Map.groupBy(direct, (cell) => cell.server)].map(([server, group]) => ({
        label: labelOf(server),
        colour: colourOf(server),
        points: group.map((cell) => [cell.connections, figure(cell, name)] as const),
      }));
      const axis = { label: "Connections", logarithmic: true };
      return linePanel(`${scheme.toUpperCase()}: ${title}`, series, axis);
    })
  );
  return chart("As connections grow", panels);
}

function soakChart({ soak }: Results): string | null {
  if (!soak) return null;
  const points = soak.megabytes.map((y, i) => [(i + 1) * soak.sampleSeconds / 60, y] as const);
  const series = [{ label: "Penstock", colour: OUR_COLOUR, points }];
  return chart("Soak", [linePanel("Resident memory, MB", series, { label: "Minutes" })]);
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

/** The text of each generated part by name, and the plots by file name. */
export function render(results: Results) {
  const { cells = [], wan = [] } = results;
  const suite = (name: string) => cells.filter((cell) => cell.suite === name);
  const plots = new Map<string, string>();
  const plotted = (name: string, description: string, svg: string | null, text: string) => {
    if (!svg) return text;
    plots.set(`${name}.svg`, svg);
    return `![${description}](${FIGURES}/${name}.svg)\n\n${text}`;
  };
  const grid = (rows: readonly Measured[], columns: readonly Column<Measured>[]) =>
    table(rows, [["Scheme, connections, path", describe], SERVER, ...columns, RUNS]);
  const bars = (name: string, text: string) =>
    plotted(name, EFFICIENCY_TITLE, barChart(suite(name)), text);
  const list = (rows: readonly Measured[], columns: readonly Column<Measured>[]) =>
    table(rows, [SERVER, ...columns, RUNS]);
  const workload = (name: string) => suite("handshakes").filter((cell) => cell.workload === name);
  const shipped = (variant: Measured) =>
    suite("ablation").find((cell) =>
      cell.server === "penstock" && describe(cell) === describe(variant)
    );
  const share: Column<Measured> = [
    "Of Penstock's",
    (cell) => percent(figure(cell, "perServerSecond") / figure(shipped(cell), "perServerSecond")),
  ];
  const scale = suite("scale").toSorted((a, b) =>
    b.scheme.localeCompare(a.scheme) || b.path.localeCompare(a.path) ||
    a.connections - b.connections
  );

  const parts: Record<string, string> = {
    machine: machineLine(results),
    ratios: ratiosTable(cells.filter((cell) => ["headline", "middlebox"].includes(cell.suite))),
    headline: bars("headline", grid(suite("headline"), THROUGHPUT)),
    middlebox: bars("middlebox", grid(suite("middlebox"), THROUGHPUT)),
    scale: plotted(
      "scale",
      "Efficiency, throughput and memory by connections",
      scaleChart(scale),
      grid(scale, [...THROUGHPUT, ...FIRST_BYTE]),
    ),
    latency: list(suite("latency"), [column("Gb/s", "gigabits"), ...FIRST_BYTE, EFFICIENCY]),
    ablation: bars(
      "ablation",
      grid(suite("ablation"), [
        column("Gb/s", "gigabits"),
        EFFICIENCY,
        share,
        column("Gb per machine s", "perMachineSecond"),
      ]),
    ),
    handshakes: list(workload("handshakes"), HANDSHAKES),
    storm: list(workload("storm"), STORM),
    losses: lossesTable(cells.filter((cell) => !["custom", "settings"].includes(cell.suite))),
    wan: wanTable(wan.filter((cell) => !cell.contest)),
    fairness: wanTable(wan.filter((cell) => cell.contest)),
    soak: results.soak
      ? plotted("soak", "Memory over time", soakChart(results), judgeSoak(results.soak).summary)
      : "",
    estimate: estimateTable(cells),
  };
  return { parts, plots };
}

export function writeReport(docs: string, results: Results): void {
  const { parts, plots } = render(results);
  const path = `${docs}/performance.md`;
  const page = Deno.readTextFileSync(path).replace(
    /<!-- generated: (\w+) -->.*?<!-- end -->/gs,
    (_, name: string) => {
      if (!(name in parts)) throw new Error(`${path} asks for "${name}", which is not generated`);
      return `<!-- generated: ${name} -->\n\n${parts[name] || "Not measured."}\n\n<!-- end -->`;
    },
  );
  Deno.mkdirSync(`${docs}/${FIGURES}`, { recursive: true });
  for (const [name, svg] of plots) Deno.writeTextFileSync(`${docs}/${FIGURES}/${name}`, svg);
  Deno.writeTextFileSync(path, page);
  execute([Deno.execPath(), "fmt", "--quiet", "--no-config", "--line-width=100", path]);
}
