/** Figures as SVG charts. Each gives null where there is nothing to draw. */
import { labelOf } from "../servers/start.ts";
import { PATH_LABELS } from "./findings.ts";
import { barPanel, chart, linePanel } from "./plot.ts";
import { type Figure, figure, type Measured, type Results } from "./results.ts";

const OUR_COLOUR = "#0b6bcb";
const COLOURS: Readonly<Record<string, string>> = {
  "nginx-disk": "#1a7f4b",
  "nginx-malloc": "#0d4d2c",
  "nginx-ram": "#86cfa3",
  "h2o-disk": "#c2570c",
  "h2o-ram": "#f4b183",
  "deno-ram": "#8d96a0",
};
export const EFFICIENCY_TITLE = "Gigabits per busy second of the server's core";

function colourOf(server: string): string {
  return COLOURS[server.split(":")[0]] ?? (server === "penstock" ? OUR_COLOUR : "#8fbbe8");
}

function titleOf({ scheme, connections, path }: Measured): string {
  const count = connections.toLocaleString("en-US");
  return `${scheme.toUpperCase()}, ${count} connections, ${PATH_LABELS[path]}`;
}

export function barChart(cells: readonly Measured[]): string | null {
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

export function scaleChart(cells: readonly Measured[]): string | null {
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

export function soakChart({ soak }: Results): string | null {
  if (!soak) return null;
  const points = soak.megabytes.map((y, i) => [(i + 1) * soak.sampleSeconds / 60, y] as const);
  const series = [{ label: "Penstock", colour: OUR_COLOUR, points }];
  return chart("Soak", [linePanel("Resident memory, MB", series, { label: "Minutes" })]);
}
