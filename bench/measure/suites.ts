/** The default matrix. Cells behind a headline claim run three or five times, the rest fewer. */
import { PEERS } from "../servers/peers.ts";
import { type Cell, hasViewers } from "../report/results.ts";
import { FLOOR, PENSTOCKS, TUNED } from "../servers/start.ts";

export interface Planned extends Cell {
  readonly runs: number;
}

/** Every combination of these, in an order that keeps each comparison together. */
export interface Grid {
  /** How many runs each server gets. */
  readonly servers: Readonly<Record<string, number>>;
  readonly workload: Cell["workload"];
  readonly connections: readonly number[];
  readonly schemes?: readonly Cell["scheme"][];
  readonly paths?: readonly Cell["path"][];
  readonly offeredGigabits?: number;
}

export function expand(suite: string, grid: Grid): Planned[] {
  const { workload, offeredGigabits } = grid;
  const viewers = hasViewers(workload);
  const schemes = !viewers && grid.schemes || ["https" as const];
  const paths = viewers ? ["lines" as const] : grid.paths ?? ["direct" as const];
  return paths.flatMap((path) =>
    schemes.flatMap((scheme) =>
      grid.connections.flatMap((connections) =>
        Object.entries(grid.servers).map(([server, runs]) => {
          return { suite, server, scheme, path, connections, workload, offeredGigabits, runs };
        })
      )
    )
  );
}

export function times(runs: number, servers: readonly string[]): Record<string, number> {
  return Object.fromEntries(servers.map((server) => [server, runs]));
}

export const VIEWERS = 250;

const FROM_DISK = ["penstock", "nginx-disk", "h2o-disk"];
const MAIN = [...FROM_DISK, "nginx-ram"];
const ALL = [...MAIN, "h2o-ram", "deno-ram"];
const NGINX_THREADS = "nginx-disk:directio-threads";
const OURS_AND_NGINX = ["penstock", "nginx-disk", "nginx-ram"];

function everySetting(server: string): string[] {
  return Object.keys(PEERS[server.split("-")[0]].settings).map((name) => `${server}:${name}`);
}

export const SUITES: Readonly<Record<string, readonly Grid[]>> = {
  audience: [
    { workload: "audience", connections: [VIEWERS], servers: { ...times(3, MAIN), [FLOOR]: 1 } },
    { workload: "lossy", connections: [VIEWERS], servers: times(3, MAIN) },
    { workload: "live", connections: [VIEWERS], servers: times(3, ["penstock", "nginx-ram"]) },
  ],
  headline: [
    {
      workload: "wrk",
      connections: [256, 1000],
      servers: {
        ...times(1, ALL),
        ...times(3, ["nginx-ram", TUNED]),
        ...times(5, [...FROM_DISK, "penstock-volume"]),
      },
    },
    {
      workload: "wrk",
      connections: [256, 1000],
      schemes: ["http"],
      servers: { ...times(1, ALL), [TUNED]: 3, ...times(5, ["penstock", "nginx-disk"]) },
    },
  ],
  middlebox: [
    {
      workload: "wrk",
      connections: [256, 1000],
      paths: ["delay"],
      servers: { ...times(3, FROM_DISK), ...times(1, [TUNED, "nginx-ram"]) },
    },
    {
      workload: "wrk",
      connections: [1000],
      paths: ["delay"],
      schemes: ["http"],
      servers: times(1, MAIN),
    },
    { workload: "wrk", connections: [256], paths: ["loss"], servers: times(1, MAIN) },
  ],
  scale: [
    { workload: "saturate", connections: [64, 4000], servers: times(1, MAIN) },
    {
      workload: "saturate",
      connections: [1000, 16_000],
      servers: { ...times(1, MAIN), penstock: 3 },
    },
    {
      workload: "saturate",
      connections: [64, 1000, 16_000],
      schemes: ["http"],
      servers: times(1, OURS_AND_NGINX),
    },
    {
      workload: "saturate",
      connections: [16_000],
      paths: ["delay"],
      servers: times(1, ["penstock", "nginx-disk"]),
    },
  ],
  latency: [{
    workload: "paced",
    connections: [256],
    offeredGigabits: 2,
    // nginx's cheapest setting blocks on the disk, so one that does not runs beside it.
    servers: { ...times(1, MAIN), ...times(5, ["penstock", "nginx-disk", NGINX_THREADS]) },
  }],
  ablation: [
    { workload: "wrk", connections: [256], servers: times(3, Object.keys(PENSTOCKS)) },
    // With no cipher, the cost of a frame is a larger share.
    {
      workload: "wrk",
      connections: [256],
      schemes: ["http"],
      servers: times(3, ["penstock", "penstock-paged"]),
    },
    // On the direct path a whole chunk fits the window, so the read mark has nothing to do.
    {
      workload: "wrk",
      connections: [256],
      paths: ["loss"],
      servers: times(2, ["penstock", "penstock-kernel", "penstock-nomark"]),
    },
  ],
  handshakes: [
    {
      workload: "handshakes",
      connections: [64],
      servers: times(1, ["penstock", "nginx-ram", "h2o-ram", "deno-ram"]),
    },
    { workload: "storm", connections: [64], offeredGigabits: 1, servers: times(1, FROM_DISK) },
  ],
  settings: [{
    workload: "wrk",
    connections: [256],
    schemes: ["https", "http"],
    servers: times(1, ALL.slice(1).flatMap(everySetting)),
  }],
};

/** `settings` is for choosing the peers' settings on a new machine. */
export const DEFAULT_SUITES: readonly string[] = Object.keys(SUITES)
  .filter((suite) => suite !== "settings");
