/** What is worked out from the figures: the ratios, where Penstock loses, and the estimate. */
import { conditionsOf, type Figure, figure, type Measured } from "./results.ts";
import { FLOOR, labelOf, PENSTOCKS, readsDisk, TUNED } from "../servers/start.ts";
import { type Column, format, percent, table } from "./tables.ts";

/** What the estimate assumes of hardware that was not measured. */
const CORE_LOAD = 0.7;
const DRIVE_GIGABITS = 40;
const VIEWER_MEGABITS = 5;
export const ESTIMATE_ASSUMES: string =
  `It assumes that cores scale linearly at ${percent(CORE_LOAD)} load, that a drive reads ` +
  `${DRIVE_GIGABITS} Gb/s and that a viewer takes ${VIEWER_MEGABITS} Mb/s.`;

/** A peer must be this many times better to count as ahead, since runs differ by about as much. */
const MARGIN = 1.05;

export const PATH_LABELS = {
  direct: "direct",
  delay: "10-40 ms",
  loss: "10-40 ms, 1% loss",
  lines: "own lines",
};

export function describe({ scheme, connections, path }: Measured): string {
  return `${scheme.toUpperCase()}, ${connections.toLocaleString("en-US")}, ${PATH_LABELS[path]}`;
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

/** Penstock's gigabits per server second over its peers', in each cell that wrk loads. */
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
  return table(comparisons(cells).filter(({ ours }) => ours.workload === "wrk"), [
    ["Scheme, connections, path", ({ ours }) => describe(ours)],
    over("nginx from disk", (server) => server === "nginx-disk"),
    over("Best stock peer from disk", (server) => readsDisk(server) && server !== TUNED),
    over("nginx from disk, tuned malloc", (server) => server === TUNED),
    over("nginx from RAM", (server) => server === "nginx-ram"),
    over("Best peer from RAM", (server) => !readsDisk(server)),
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
  return table(rows, [
    ["Suite", ({ ours }) => ours.suite],
    ["Scheme, connections, path", ({ ours }) => describe(ours)],
    ["Figure", ({ label }) => label],
    ["Penstock", ({ ours, name }) => format(figure(ours, name))],
    ["Peer", ({ best, name }) => `${format(figure(best, name))} (${labelOf(best.server)})`],
  ]);
}

/** Hardware for 100 and 400 Gb/s of HTTPS, from Penstock's own cells of the scale suite. */
export function estimateTable(cells: readonly Measured[]): string {
  const own = cells.filter((cell) =>
    cell.suite === "scale" && cell.server === "penstock" && cell.scheme === "https" &&
    cell.path === "direct" && cell.runs.length > 0
  ).toSorted((a, b) => a.connections - b.connections);
  if (own.length < 2) return "";
  const [few, many] = [own[0], own.at(-1)!];
  const baseMegabytes = figure(few, "processMegabytes");
  const megabytesEach = Math.max(0, figure(many, "processMegabytes") - baseMegabytes) /
    (many.connections - few.connections);
  const cores = (gigabits: number) =>
    Math.ceil(gigabits / figure(many, "perServerSecond") / CORE_LOAD);
  const viewers = (gigabits: number) => gigabits * 1000 / VIEWER_MEGABITS;
  return table([100, 400], [
    ["Estimate for", (gigabits) => `${gigabits} Gb/s`],
    ["Viewers", (gigabits) => format(viewers(gigabits))],
    ["Cores", (gigabits) => `${cores(gigabits)}`],
    ["Drives", (gigabits) => {
      return `${Math.ceil(gigabits * figure(many, "diskPerByte") / DRIVE_GIGABITS)}`;
    }],
    ["Memory, GB", (gigabits) => {
      return format((cores(gigabits) * baseMegabytes + viewers(gigabits) * megabytesEach) / 1000);
    }],
  ]);
}
