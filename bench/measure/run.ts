/** One run: a fresh network and server, a warm-up, then the counters at both ends of a window. */
import { type Load, LoadClient, type LoadTotals, Wrk } from "../load/clients.ts";
import {
  coreTimes,
  foreignSeconds,
  processSeconds,
  receiveDrops,
  socketQueueBytes,
  sumOver,
} from "../rig/counters.ts";
import { type Bench, type Impairment, Lab } from "../rig/lab.ts";
import { countsCacheMisses, pinnedTo } from "../rig/machine.ts";
import { Child, sleep } from "../rig/process.ts";
import type { Cell, Path, Run } from "../report/results.ts";
import { type Server, startServer } from "../servers/start.ts";
import { sum } from "./statistics.ts";

const IMPAIRMENTS: Readonly<Record<Path, Impairment | null>> = {
  direct: null,
  delay: { delayMs: [10, 40] },
  loss: { delayMs: [10, 40], lossPercent: 1 },
};
export const STORM_CONNECTIONS = 256;
/** The longest wait for as many responses as there are connections. */
const FIRST_ROUND_SECONDS = 12;

export interface RunOptions {
  readonly seconds: number;
  readonly warmUpSeconds: number;
  readonly seed: number;
  /** Where `perf record` writes its profile of the server's core. */
  readonly profile?: string;
}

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

async function readCounters(clients: Clients, server: Server) {
  const storm = await clients.storm?.totals();
  const load = await clients.load.totals();
  const { pids } = server.group;
  return {
    storm,
    load,
    wrk: clients.wrk?.totals(),
    seconds: performance.now() / 1000,
    cores: coreTimes(),
    process: processSeconds(pids),
    diskBytes: sumOver(pids, "io", "read_bytes"),
    clientDrops: receiveDrops(clients.load.child.pid),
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

function startPerf(lab: Lab, words: string[], seconds: number): Child {
  const { server, client } = lab.bench.cores;
  const command = ["perf", ...words, "-C", `${server}`, "--", "sleep", `${seconds}`];
  return lab.parts.use(new Child("perf", [...pinnedTo(client), ...command]));
}

export async function measure(bench: Bench, cell: Cell, options: RunOptions): Promise<Run> {
  using lab = new Lab(bench);
  const impairment = IMPAIRMENTS[cell.path];
  if (impairment) await lab.impair({ ...impairment, seed: options.seed });
  // Signing with RSA costs the server far more than the client, so one core can swamp the other.
  const key = cell.workload === "storm" ? "rsa" : "ecdsa";
  const server = await startServer(lab, cell.server, { ...cell, key });
  const clients = await warmUp(lab, cell, server.address, options);

  const profiler = options.profile
    ? startPerf(lab, ["record", "-g", "-F", "2999", "-o", options.profile], options.seconds)
    : undefined;
  const missCounter = countsCacheMisses()
    ? startPerf(lab, ["stat", "-x,", "-e", "cache-misses"], options.seconds)
    : undefined;
  const helpers = [lab.middlebox, profiler, ...Object.values(clients).map((one) => one?.child)];
  const ours = [...server.group.pids, ...helpers.flatMap((child) => child?.pid ?? [])];
  const foreignBefore = foreignSeconds(ours);
  const from = await readCounters(clients, server);
  await sleep(options.seconds);
  const to = await readCounters(clients, server);
  const foreignAfter = foreignSeconds(ours);
  server.child.assertRunning();

  const seconds = to.seconds - from.seconds;
  const busy = to.cores.map((core, i) =>
    1 - (core.idleSeconds - from.cores[i].idleSeconds) / seconds
  );
  const { server: serverCore, client: clientCore } = bench.cores;
  const bytesPerSecond = rateOf("bytes", from.load, to.load) + rateOf("bytes", from.wrk, to.wrk);
  const gigabits = bytesPerSecond * 8 / 1e9;
  const handshakes = rateOf("opened", from.load, to.load) + rateOf("opened", from.storm, to.storm);
  const run = {
    seconds,
    gigabits,
    perServerSecond: gigabits / busy[serverCore],
    perMachineSecond: gigabits / sum(busy),
    serverBusy: busy[serverCore],
    clientBusy: busy[clientCore],
    processUser: (to.process.user - from.process.user) / seconds,
    processSystem: (to.process.system - from.process.system) / seconds,
    steal: (to.cores[serverCore].stealSeconds - from.cores[serverCore].stealSeconds) / seconds,
    foreign: Math.max(0, foreignAfter - foreignBefore) / seconds,
    processMegabytes: sumOver(server.group.pids, "status", "VmHWM") * 1024 / 1e6,
    socketMegabytes: socketQueueBytes(server.child.pid) / 1e6,
    cacheMegabytes: server.group.cacheBytes / 1e6,
    diskPerByte: (to.diskBytes - from.diskBytes) / seconds / bytesPerSecond,
    firstByteMedianMs: clients.wrk ? undefined : to.load.firstByteMedianMs,
    firstByteP99Ms: clients.wrk ? undefined : to.load.firstByteP99Ms,
    handshakes,
    handshakesPerServerSecond: handshakes / busy[serverCore],
    stormErrors: to.storm?.errors,
    clientDrops: to.clientDrops - from.clientDrops,
    middleboxDrops: (await lab.middleboxTotals())?.unplanned,
    checked: to.load.checked,
    errors: to.load.errors + (await clients.wrk?.stop() ?? 0),
    firstError: to.load.firstError || undefined,
  };
  await profiler?.finished();
  const misses = Number((await missCounter?.finished())?.match(/^(\d+),/m)?.[1]);
  return { ...run, missesPerKilobyte: misses / options.seconds / (bytesPerSecond / 1000) };
}
