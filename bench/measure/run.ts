/** One run with requests for chunks: a fresh network and server, a warm-up, then a window. */
import { type Load, LoadClient, type LoadTotals, Wrk } from "../load/clients.ts";
import { type Bench, type Impairment, Lab } from "../rig/lab.ts";
import { sleep } from "../rig/process.ts";
import type { Cell, Path, Run } from "../report/results.ts";
import { startServer } from "../servers/start.ts";
import { type Demand, measureWindow, type RunOptions } from "./window.ts";

const IMPAIRMENTS: Readonly<Partial<Record<Path, Impairment>>> = {
  delay: { delayMs: [10, 40] },
  loss: { delayMs: [10, 40], lossPercent: 1 },
};
export const STORM_CONNECTIONS = 256;
/** The longest wait for as many responses as there are connections. */
const FIRST_ROUND_SECONDS = 12;

interface Clients {
  /** Beside wrk, this one only samples bodies. */
  readonly load: LoadClient;
  readonly wrk?: Wrk;
  readonly storm?: LoadClient;
}

async function warmUp(lab: Lab, cell: Cell, address: string, run: RunOptions): Promise<Clients> {
  const { scheme, connections, workload } = cell;
  const seconds = FIRST_ROUND_SECONDS + run.warmUpSeconds + run.seconds;
  const base: Load = { address, scheme, connections, seconds, seed: run.seed };
  const chunkBits = lab.bench.catalogue.shape.chunkBytes * 8;
  const rate = cell.offeredGigabits && cell.offeredGigabits * 1e9 / chunkBits;
  const load = new LoadClient(lab, {
    ...base,
    rate,
    ...workload === "wrk" && { connections: 2, rate: 20, checkEvery: 1, seed: run.seed + 1000 },
    ...workload === "handshakes" && { lifetime: 0 },
  });
  await load.ready();
  const wrk = workload === "wrk" ? new Wrk(lab, base) : undefined;
  await wrk?.ready();
  const storm = workload === "storm"
    ? new LoadClient(lab, {
      ...base,
      connections: STORM_CONNECTIONS,
      lifetime: 0,
      background: true,
    })
    : undefined;
  await sleep(run.warmUpSeconds);
  if (workload === "saturate" || workload === "paced") {
    const deadline = Date.now() + FIRST_ROUND_SECONDS * 1000;
    while ((await load.totals()).responses < connections && Date.now() < deadline) await sleep(0.1);
  }
  return { load, wrk, storm };
}

interface Totals {
  readonly storm?: LoadTotals;
  readonly load: LoadTotals;
  readonly wrk?: ReturnType<Wrk["totals"]>;
}

function demandOf({ load, wrk, storm }: Clients): Demand<Totals> {
  return {
    children: [load, wrk, storm].flatMap((client) => client?.child ?? []),
    totals: async () => ({
      storm: await storm?.totals(),
      load: await load.totals(),
      wrk: wrk?.totals(),
    }),
    bytesPerSecond: (from, to) =>
      rateOf("bytes", from.load, to.load) + rateOf("bytes", from.wrk, to.wrk),
  };
}

/** Each client reads its own clock, so each rate has its own duration. */
function rateOf<Key extends keyof LoadTotals>(
  key: Key,
  from?: Record<Key | "seconds", number>,
  to?: Record<Key | "seconds", number>,
): number {
  return from && to ? (to[key] - from[key]) / (to.seconds - from.seconds) : 0;
}

export async function measure(bench: Bench, cell: Cell, options: RunOptions): Promise<Run> {
  using lab = new Lab(bench);
  const impairment = IMPAIRMENTS[cell.path];
  if (impairment) await lab.impair({ ...impairment, seed: options.seed });
  // Signing with RSA costs the server far more than the client, so one core can swamp the other.
  const key = cell.workload === "storm" ? "rsa" : "ecdsa";
  const server = await startServer(lab, cell.server, { ...cell, key });
  const clients = await warmUp(lab, cell, server.address, options);
  const demand = demandOf(clients);
  const { costs, from, to } = await measureWindow(lab, { server, demand }, options);
  const handshakes = rateOf("opened", from.load, to.load) + rateOf("opened", from.storm, to.storm);
  return {
    ...costs,
    firstByteMedianMs: clients.wrk ? undefined : to.load.firstByteMedianMs,
    firstByteP99Ms: clients.wrk ? undefined : to.load.firstByteP99Ms,
    handshakes,
    handshakesPerServerSecond: handshakes / costs.serverBusy,
    stormErrors: to.storm?.errors,
    checked: to.load.checked,
    errors: to.load.errors + (await clients.wrk?.stop() ?? 0),
    firstError: to.load.firstError || undefined,
  };
}
