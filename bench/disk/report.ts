/** The disk benchmark's results, and the tables that docs/disks.md shows of them. */
import { median } from "../measure/statistics.ts";
import { type Column, format, table } from "../report/tables.ts";
import type { Load, ReaderName, Sample } from "./readers.ts";

export const WINDOW_SWEEP_BYTES = 16 * 1024;
export const SIZE_SWEEP_WINDOW = 64;
export const TARGET_BYTES: readonly number[] = [16 * 1024, 64 * 1024];
export const TARGET_SHARE = 0.9;

export interface Cell extends Load {
  readonly samples: Partial<Record<ReaderName, Sample[]>>;
}

export interface DiskResults {
  /** The machine and the method, in a sentence. */
  readonly conditions: string;
  readonly cells: readonly Cell[];
}

function figure(cell: Cell, reader: ReaderName, name: keyof Sample): number {
  return median(cell.samples[reader]?.map((sample) => sample[name]) ?? []);
}

const speed = (cell: Cell, reader: ReaderName): number => figure(cell, reader, "gigabitsPerSecond");

/** fio is judged by whichever of its two settings was faster in this cell. */
function bestFio(cell: Cell): ReaderName {
  return speed(cell, "fio batched") > speed(cell, "fio") ? "fio batched" : "fio";
}

export function shareOfFio(cell: Cell): number {
  return speed(cell, "penstock") / speed(cell, bestFio(cell));
}

function column(heading: string, reader: ReaderName, name: keyof Sample): Column<Cell> {
  return [heading, (cell) => format(figure(cell, reader === "fio" ? bestFio(cell) : reader, name))];
}

function pair(unit: string, name: keyof Sample): Column<Cell>[] {
  return [column(`Penstock, ${unit}`, "penstock", name), column(`fio, ${unit}`, "fio", name)];
}

const SIZE: Column<Cell> = ["Read", (cell) => `${cell.readBytes / 1024} KiB`];
const WINDOW: Column<Cell> = ["Window", (cell) => `${cell.window}`];
const SHARE: Column<Cell> = ["Ratio", (cell) => shareOfFio(cell).toFixed(2)];

export function renderTables({ conditions, cells }: DiskResults): string {
  const bySize = cells.filter((cell) => cell.window === SIZE_SWEEP_WINDOW)
    .sort((a, b) => a.readBytes - b.readBytes);
  const byWindow = cells.filter((cell) => cell.readBytes === WINDOW_SWEEP_BYTES)
    .sort((a, b) => a.window - b.window);
  const small = cells.filter((cell) => !bySize.includes(cell) && !byWindow.includes(cell));
  return [
    conditions,
    `By read size, with a window of ${SIZE_SWEEP_WINDOW} (\`pread\` reads one at a time):`,
    table(bySize, [
      ...[SIZE, ...pair("Gb/s", "gigabitsPerSecond"), SHARE],
      column("`threads`, Gb/s", "threads", "gigabitsPerSecond"),
      column("`pread`, Gb/s", "pread", "gigabitsPerSecond"),
      ...pair("CPU µs a read", "cpuMicrosecondsPerRead"),
    ]),
    "By window:",
    table([...byWindow, ...small], [
      ...[SIZE, WINDOW, ...pair("Gb/s", "gigabitsPerSecond")],
      ...pair("median µs", "medianMicroseconds"),
      ...pair("99th percentile µs", "p99Microseconds"),
    ]),
  ].map((part) => part.trim()).join("\n\n");
}
