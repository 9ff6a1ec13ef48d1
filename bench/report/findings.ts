/** What is worked out from the figures: the ratios, where Penstock loses, and the estimate. */
import { conditionsOf, type Figure, figure, type Measured } from "./results.ts";
import { FLOOR, labelOf, PENSTOCKS, readsDisk } from "../servers/start.ts";
import { type Column, finePercent, format, percent, table } from "./tables.ts";

/** What the estimate assumes of hardware that was not measured. */
const CORE_LOAD = 0.7;
const DRIVE_GIGABITS = 40;
export const ESTIMATE_ASSUMES: string =
  `It assumes that cores scale linearly at ${percent(CORE_LOAD)} load, and that a drive reads ` +
  `${DRIVE_GIGABITS} Gb/s.`;

/** A peer must be this many times better to count as ahead, since runs differ by about as much. */
const MARGIN = 1.05;

const PATH_LABELS: Readonly<Record<string, string>> = {
  delay: ", 10-40 ms",
  loss: ", 10-40 ms, 1% loss",
};
const AUDIENCE_LABELS: Readonly<Record<string, string>> = {
  audience: "viewers",
  lossy: "viewers, all with 1% loss",
  live: "viewers of one live channel",
};

export function describe({ scheme, connections, path, workload }: Measured): string {
  const count = connections.toLocaleString("en-US");
  if (workload in AUDIENCE_LABELS) return `${count} ${AUDIENCE_LABELS[workload]}`;
  return `${scheme.toUpperCase()}, ${count} connections${PATH_LABELS[path] ?? ""}`;
}

interface Comparison {
  readonly ours: Measured;
  readonly peers: readonly Measured[];
}

function comparisons(cells: readonly Measured[]): Comparison[] {
  return [...Map.groupBy(cells, conditionsOf).values()].flatMap((group) => {
    const ours = group.find((cell) => cell.server === "penstock");
    const peers = group.filter((cell) =>
      !PENSTOCKS[cell.server] && cell.server !== FLOOR && cell.runs.length > 0
    );
    return ours && peers.length > 0 ? [{ ours, peers }] : [];
  });
}

/** Penstock's gigabits per server second over its peers'. */
export function ratiosTable(cells: readonly Measured[]): string {
  const over = (heading: string, wanted: (server: string) => boolean): Column<Comparison> => [
    heading,
    ({ ours, peers }) => {
      const rivals = peers.filter((peer) => wanted(peer.server));
      const best = Math.max(...rivals.map((peer) => figure(peer, "perServerSecond")));
      const ratio = figure(ours, "perServerSecond") / best;
      return ratio > 0 ? `${format(ratio)}x` : "-";
    },
  ];
  return table(comparisons(cells), [
    ["Load", ({ ours }) => describe(ours)],
    ["Penstock, Gb per server s", ({ ours }) => format(figure(ours, "perServerSecond"))],
    over("Over the best peer from disk", readsDisk),
    over("Over nginx from RAM", (server) => server === "nginx-ram"),
  ]);
}

type Contest = readonly [label: string, name: Figure, better: "higher" | "lower"];

const LATENCY: Contest = ["99th-percentile first byte, ms", "firstByteP99Ms", "lower"];
const BULK: readonly Contest[] = [
  ["Gb/s", "gigabits", "higher"],
  ["Gb per server s", "perServerSecond", "higher"],
  ["Gb per machine s", "perMachineSecond", "higher"],
];
const VIEWING: readonly Contest[] = [
  ["Gb per server s", "perServerSecond", "higher"],
  ["Median segment, ms", "segmentMedianMs", "lower"],
  ["95th-percentile segment, ms", "segmentP95Ms", "lower"],
  ["Resent", "resent", "lower"],
  ["Process MB", "processMegabytes", "lower"],
];
const CONTESTS: Readonly<Record<Measured["workload"], readonly Contest[]>> = {
  audience: VIEWING,
  lossy: VIEWING,
  live: VIEWING,
  wrk: BULK,
  saturate: [...BULK, ["Process MB", "processMegabytes", "lower"]],
  paced: [LATENCY, ["Median first byte, ms", "firstByteMedianMs", "lower"]],
  handshakes: [["Handshakes per server s", "handshakesPerServerSecond", "higher"]],
  storm: [LATENCY, ["Handshakes/s in a storm", "handshakes", "higher"]],
};

/** Every figure on which some peer is ahead, with the peer that is furthest ahead. */
export function lossesTable(cells: readonly Measured[]): string {
  const rows = comparisons(cells).flatMap(({ ours, peers }) =>
    CONTESTS[ours.workload].flatMap(([label, name, better]) => {
      const lead = (peer: Measured) =>
        (figure(peer, name) / figure(ours, name)) ** (better === "higher" ? 1 : -1);
      const best = peers.toSorted((a, b) => lead(b) - lead(a))[0];
      return lead(best) > MARGIN ? [{ ours, best, label, name }] : [];
    })
  );
  if (rows.length === 0) return comparisons(cells).length > 0 ? "No peer is ahead." : "";
  const show = (cell: Measured, name: Figure) =>
    (name === "resent" ? finePercent : format)(figure(cell, name));
  return table(rows, [
    ["Suite", ({ ours }) => ours.suite],
    ["Load", ({ ours }) => describe(ours)],
    ["Figure", ({ label }) => label],
    ["Penstock", ({ ours, name }) => show(ours, name)],
    ["Peer", ({ best, name }) => `${show(best, name)} (${labelOf(best.server)})`],
  ]);
}

/** Hardware for 100 and 400 Gb/s, from the audience's costs and the scale suite's memory. */
export function estimateTable(cells: readonly Measured[]): string {
  const ours = cells.filter((cell) => cell.server === "penstock" && cell.runs.length > 0);
  const audience = ours.find((cell) => cell.suite === "audience" && cell.workload === "audience");
  const own = ours.filter((cell) => cell.suite === "scale")
    .toSorted((a, b) => a.connections - b.connections);
  if (!audience || own.length < 2) return "";
  const [few, many] = [own[0], own.at(-1)!];
  const baseMegabytes = figure(audience, "processMegabytes");
  const megabytesEach =
    Math.max(0, figure(many, "processMegabytes") - figure(few, "processMegabytes")) /
    (many.connections - few.connections);
  const cores = (gigabits: number) =>
    Math.ceil(gigabits / figure(audience, "perServerSecond") / CORE_LOAD);
  const viewers = (gigabits: number) =>
    gigabits / figure(audience, "gigabits") * audience.connections;
  return table([100, 400], [
    ["Estimate for", (gigabits) => `${gigabits} Gb/s`],
    ["Viewers", (gigabits) => format(viewers(gigabits))],
    ["Cores", (gigabits) => `${cores(gigabits)}`],
    ["Drives", (gigabits) => {
      return `${Math.ceil(gigabits * figure(audience, "diskPerByte") / DRIVE_GIGABITS)}`;
    }],
    ["Memory, GB", (gigabits) => {
      return format((cores(gigabits) * baseMegabytes + viewers(gigabits) * megabytesEach) / 1000);
    }],
  ]);
}
