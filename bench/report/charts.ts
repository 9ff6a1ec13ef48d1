/** Figures as SVG charts. Each gives null where there is nothing to draw. */
import { labelOf } from "../servers/start.ts";
import { describe } from "./findings.ts";
import { barPanel, chart, linePanel } from "./plot.ts";
import { figure, type Measured, type Results } from "./results.ts";

const OUR_COLOUR = "#0b6bcb";
const COLOURS: Readonly<Record<string, string>> = {
  "nginx-disk": "#1a7f4b",
  "nginx-ram": "#86cfa3",
  "h2o-disk": "#c2570c",
  "h2o-ram": "#f4b183",
  "deno-ram": "#8d96a0",
};
export const EFFICIENCY_TITLE = "Gigabits per busy second of the server's core";

function colourOf(server: string): string {
  return COLOURS[server.split(":")[0]] ?? (server === "penstock" ? OUR_COLOUR : "#8fbbe8");
}

export function barChart(cells: readonly Measured[]): string | null {
  const panels = [...Map.groupBy(cells, describe)].map(([title, group]) =>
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

export function soakChart({ soak }: Results): string | null {
  if (!soak) return null;
  const points = soak.megabytes.map((y, i) => [(i + 1) * soak.sampleSeconds / 60, y] as const);
  const series = [{ label: "Penstock", colour: OUR_COLOUR, points }];
  return chart("Soak", [linePanel("Resident memory, MB", series, { label: "Minutes" })]);
}
