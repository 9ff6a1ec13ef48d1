/** The figures of `bench:wan`'s awkward paths, and their table. */
import { mean, ratioOfMeans } from "../measure/statistics.ts";
import type { PathMeasured, PathSide } from "./results.ts";
import { format, table } from "./tables.ts";

function both(show: (side: PathSide) => string): (cell: PathMeasured) => string {
  return (cell) => `${show(cell.penstock)} / ${show(cell.nginx)}`;
}

/** Each pair of figures is Penstock's, then nginx's. */
export function pathsTable(cells: readonly PathMeasured[]): string {
  return table(cells, [
    ["Path", (cell) => cell.label],
    ["Paths", (cell) => `${cell.penstock.megabits.length}`],
    ["Mb/s", both((side) => format(mean(side.megabits)))],
    ["Ratio", (cell) => {
      const { ratio, error } = ratioOfMeans(cell.penstock.megabits, cell.nginx.megabits);
      return format(ratio) + (Number.isFinite(error) ? ` ± ${error.toFixed(2)}` : "");
    }],
    ["Resent", both((side) => `${(100 * side.resentShare).toFixed(1)}%`)],
    ["Peak queue ms", both((side) => side.peakQueueMs.toFixed(0))],
    ["Notes", (cell) =>
      [
        cell.errors && `${cell.errors} errors`,
        (cell.middleboxDrops || cell.middleboxLateMs > 1) && "short of CPU",
      ].filter(Boolean).join(", ") || "-"],
  ]);
}
