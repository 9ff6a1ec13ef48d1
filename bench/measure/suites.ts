/** The default matrix. Cells behind a headline claim run three times, and the rest once. */
import { NGINX_SWEEPS } from "../servers/peers.ts";
import { type Cell, hasViewers } from "../report/results.ts";
import { FLOOR } from "../servers/start.ts";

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

export const VIEWERS = 400;

const RIVALS = ["penstock", "nginx-disk"];
const MAIN = [...RIVALS, "nginx-ram", "h2o-disk"];
/** It resends more than nginx at its best setting does, but finishes a segment sooner. */
const KEEPS_WINDOW = "nginx-disk:keep-window";
/** The others would read from the disk whatever is cached. */
const CACHED_SETTINGS = /^(read|sendfile)/;

function everySetting(settings: readonly string[]): Record<string, number> {
  return times(1, [
    ...settings.map((name) => `nginx-disk:${name}`),
    ...settings.filter((name) => CACHED_SETTINGS.test(name)).map((name) => `nginx-ram:${name}`),
  ]);
}

export const SUITES: Readonly<Record<string, readonly Grid[]>> = {
  audience: [
    {
      workload: "audience",
      connections: [VIEWERS],
      servers: { ...times(3, [...MAIN, KEEPS_WINDOW]), [FLOOR]: 1 },
    },
    {
      workload: "lossy",
      // Under loss they choose lower streams, so more of them fit.
      connections: [1.25 * VIEWERS],
      servers: { ...times(1, MAIN), ...times(3, RIVALS) },
    },
    { workload: "live", connections: [VIEWERS], servers: times(3, ["penstock", "nginx-ram"]) },
  ],
  saturating: [
    {
      workload: "wrk",
      connections: [256, 1000],
      servers: { ...times(1, MAIN), ...times(3, RIVALS) },
    },
    {
      workload: "wrk",
      connections: [256, 1000],
      schemes: ["http"],
      servers: { ...times(3, RIVALS), "nginx-ram": 1 },
    },
  ],
  scale: [{ workload: "saturate", connections: [1000, 16_000], servers: times(1, RIVALS) }],
  ablation: [
    {
      workload: "audience",
      connections: [VIEWERS],
      servers: times(1, ["penstock", "penstock-noahead", "penstock-kernel", "penstock-openssl"]),
    },
    { workload: "live", connections: [VIEWERS], servers: times(1, ["penstock", "penstock-nohot"]) },
  ],
  handshakes: [
    { workload: "handshakes", connections: [64], servers: times(1, ["penstock", "nginx-ram"]) },
    { workload: "storm", connections: [64], offeredGigabits: 1, servers: times(1, RIVALS) },
  ],
  settings: [
    { workload: "audience", connections: [VIEWERS], servers: everySetting(NGINX_SWEEPS.segments) },
    {
      workload: "wrk",
      connections: [256],
      schemes: ["https", "http"],
      servers: everySetting(NGINX_SWEEPS.chunks),
    },
  ],
};

/** `settings` is for choosing the peers' settings on a new machine. */
export const DEFAULT_SUITES: readonly string[] = Object.keys(SUITES)
  .filter((suite) => suite !== "settings");
