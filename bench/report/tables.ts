/** Figures as Markdown tables, for the terminal and for the report. */
import {
  type Cell,
  type Figure,
  figure,
  hasViewers,
  isDisturbed,
  type Measured,
  type Run,
  type WanMeasured,
} from "./results.ts";
import { labelOf } from "../servers/start.ts";
import { mean, ratioOfMeans, sum } from "../measure/statistics.ts";

/** Three significant digits, or a dash for a figure that was not measured. */
export function format(value: number | undefined): string {
  if (value === undefined || !Number.isFinite(value)) return "-";
  const size = Math.abs(value);
  if (size >= 99.95 || value === 0) return Math.round(value).toLocaleString("en-US");
  return value.toFixed(size >= 9.995 ? 1 : 2);
}

export function percent(share: number): string {
  return Number.isFinite(share) ? `${Math.round(share * 100)}%` : "-";
}

export function finePercent(share: number | undefined): string {
  return Number.isFinite(share) ? `${format(share! * 100)}%` : "-";
}

/** A column's heading, and its text for one row. */
export type Column<Row> = readonly [heading: string, text: (row: Row) => string];

/** Laid out as `deno fmt` would. A column that holds only dashes is left out. */
export function table<Row>(rows: readonly Row[], columns: readonly Column<Row>[]): string {
  if (rows.length === 0) return "";
  const filled = columns.map(([heading, text]) => [heading, ...rows.map(text)])
    .filter((column) => column.slice(1).some((text) => text !== "-"))
    .map(([heading, ...texts]) => {
      const width = Math.max(3, heading.length, ...texts.map((text) => text.length));
      return [heading, "-".repeat(width), ...texts].map((text) => text.padEnd(width));
    });
  return filled[0].map((_, line) => `| ${filled.map((column) => column[line]).join(" | ")} |`)
    .join("\n");
}

export function column(
  heading: string,
  name: Figure,
  show: (value: number) => string = format,
): Column<Measured> {
  return [heading, (cell) => show(figure(cell, name))];
}

export const SERVER: Column<Measured> = ["Server", (cell) => labelOf(cell.server)];

export const EFFICIENCY: Column<Measured> = ["Gb per server s", (cell) => {
  const all = cell.runs.map((run) => run.perServerSecond);
  const range = ` (${format(Math.min(...all))}-${format(Math.max(...all))})`;
  return format(figure(cell, "perServerSecond")) +
    (all.length > 1 && all.every(Number.isFinite) ? range : "");
}];

export const RUNS: Column<Measured> = ["Runs", (cell) => {
  const errors = sum(cell.runs.map((run) => run.errors));
  const notes = [
    cell.failure,
    errors && `${errors} errors`,
    cell.runs.some(isDisturbed) && "noisy",
  ];
  return [cell.runs.length, ...notes].filter(Boolean).join(", ");
}];

export const FIRST_BYTE: readonly Column<Measured>[] = [
  column("First byte, median ms", "firstByteMedianMs"),
  column("99th, ms", "firstByteP99Ms"),
];

export const THROUGHPUT: readonly Column<Measured>[] = [
  column("Gb/s", "gigabits"),
  EFFICIENCY,
  column("Gb per machine s", "perMachineSecond"),
  column("Core busy", "serverBusy", percent),
  column("Process MB", "processMegabytes"),
  column("Sockets MB", "socketMegabytes"),
  column("Disk per byte", "diskPerByte"),
  column("Misses per KB", "missesPerKilobyte"),
];

export const VIEWING: readonly Column<Measured>[] = [
  column("Viewers per core", "viewersPerCore"),
  EFFICIENCY,
  column("Gb/s", "gigabits"),
  column("Core busy", "serverBusy", finePercent),
  column("Segment, median ms", "segmentMedianMs"),
  column("95th, ms", "segmentP95Ms"),
  column("Resent", "resent", finePercent),
  column("Process MB", "processMegabytes"),
  column("Sockets MB", "socketMegabytes"),
  column("Disk per byte", "diskPerByte"),
  column("ACKs per packet", "acksPerPacket"),
];

export const RIG: readonly Column<Measured>[] = [
  column("Clients' core busy", "clientBusy", percent),
  column("Middlebox late, ms", "middleboxLateMs"),
  column("Over 5 ms", "middleboxVeryLate", finePercent),
  column("Unplanned drops", "middleboxDrops"),
  column("Late segments", "lateSegments", finePercent),
  column("Interrupts/s", "interrupts"),
];

export const HANDSHAKES: readonly Column<Measured>[] = [
  column("Handshakes/s", "handshakes"),
  column("Per server s", "handshakesPerServerSecond"),
  column("Core busy", "serverBusy", percent),
];

export const STORM: readonly Column<Measured>[] = [
  column("Streams, Gb/s", "gigabits"),
  ...FIRST_BYTE,
  column("Handshakes/s", "handshakes"),
  column("Handshakes refused", "stormErrors"),
  column("Core busy", "serverBusy", percent),
];

/** How many times more a base cell delivers per busy second than each row does. */
export function advantage(base: (cell: Measured) => Measured | undefined): Column<Measured> {
  return ["Penstock's lead", (cell) => {
    const ratio = figure(base(cell), "perServerSecond") / figure(cell, "perServerSecond");
    return base(cell) === cell || !Number.isFinite(ratio) ? "-" : `${format(ratio)}x`;
  }];
}

/** The medians of servers that ran under the same conditions. */
export function comparisonTable(cells: readonly Measured[]): string {
  const lead = advantage(() => cells.find((cell) => cell.server === "penstock"));
  const { workload } = cells[0];
  const figures = workload === "handshakes"
    ? HANDSHAKES
    : workload === "storm"
    ? STORM
    : hasViewers(workload)
    ? [...VIEWING, lead]
    : [...THROUGHPUT, ...FIRST_BYTE, lead];
  return table(cells, [SERVER, ...figures, RUNS]);
}

/** One run, with what helps to judge it. */
export function progressLine(cell: Cell, run: Run): string {
  return [
    `  ${cell.server}: ${format(run.gigabits)} Gb/s, ${format(run.perServerSecond)} per server s`,
    `busy ${percent(run.serverBusy)} (process: user ${percent(run.processUser)}, ` +
    `system ${percent(run.processSystem)}), client ${percent(run.clientBusy)}`,
    `${format(run.gigabits / (run.processUser + run.processSystem))} per process s`,
    run.firstByteP99Ms && `99th ${format(run.firstByteP99Ms)} ms`,
    run.segmentP95Ms && `segments ${format(run.segmentMedianMs)}/${format(run.segmentP95Ms)} ms, ` +
      `${finePercent(run.lateSegments)} late, ${finePercent(run.resent)} resent`,
    run.middleboxLateMs && `middlebox ${format(run.middleboxLateMs)} ms late ` +
      `(${finePercent(run.middleboxVeryLate)} over 5)`,
    `${format(run.interrupts)} IPI/s`,
    `${run.checked} bodies checked`,
    run.errors && `${run.errors} ERRORS (${run.firstError ?? "in wrk"})`,
    run.clientDrops && `client dropped ${run.clientDrops}`,
    run.middleboxDrops && `middlebox dropped ${run.middleboxDrops}`,
    isDisturbed(run) && `NOISY (others ${percent(run.foreign)}, steal ${percent(run.steal)})`,
  ].filter(Boolean).join("; ");
}

export function wanTable(cells: readonly WanMeasured[]): string {
  const order = (a: WanMeasured, b: WanMeasured) =>
    b.scheme.localeCompare(a.scheme) || b.congestion.localeCompare(a.congestion) ||
    a.rttMs - b.rttMs || a.lossPercent - b.lossPercent;
  return table(cells.toSorted(order), [
    ["Control", (cell) => cell.congestion.toUpperCase()],
    ["Scheme", (cell) => cell.scheme.toUpperCase() + (cell.object === "chunks" ? ", chunks" : "")],
    ["RTT ms", (cell) => `${cell.rttMs}`],
    ["Loss", (cell) => `${cell.lossPercent}%`],
    ["Paths", (cell) => `${cell.penstock.length}`],
    ["Penstock Mb/s", (cell) => format(mean(cell.penstock))],
    ["nginx Mb/s", (cell) => format(mean(cell.nginx))],
    ["Ratio", (cell) => {
      const { ratio, error } = ratioOfMeans(cell.penstock, cell.nginx);
      return format(ratio) + (Number.isFinite(error) ? ` ± ${error.toFixed(2)}` : "");
    }],
    ["Disk per byte", (cell) => format(cell.diskPerByte)],
    ["Notes", (cell) =>
      [
        cell.errors && `${cell.errors} errors`,
        (cell.middleboxDrops || cell.middleboxLateMs > 1 || cell.busy > 0.9) && "short of CPU",
      ].filter(Boolean).join(", ") || "-"],
  ]);
}
