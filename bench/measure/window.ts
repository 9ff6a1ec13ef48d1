/** The measured window of a run: what the cores and the server's processes did in it. */
import {
  coreTimes,
  foreignSeconds,
  processSeconds,
  receiveDrops,
  socketQueueBytes,
  sumOver,
} from "../rig/counters.ts";
import type { Lab, MiddleboxTotals } from "../rig/lab.ts";
import { countsCacheMisses, crossCoreInterrupts, pinnedTo } from "../rig/machine.ts";
import { Child, sleep } from "../rig/process.ts";
import type { Costs } from "../report/results.ts";
import type { Server } from "../servers/start.ts";
import { sum } from "./statistics.ts";

export interface RunOptions {
  readonly seconds: number;
  readonly warmUpSeconds: number;
  readonly seed: number;
  /** Where `perf record` writes its profile of the server's core. */
  readonly profile?: string;
}

/** The source of load, as far as a window needs to know it. */
export interface Demand<Totals> {
  readonly children: readonly Child[];
  totals(): Promise<Totals>;
  bytesPerSecond(from: Totals, to: Totals): number;
}

function startPerf(lab: Lab, words: string[], seconds: number): Child {
  const { server, client } = lab.bench.cores;
  const command = ["perf", ...words, "-C", `${server}`, "--", "sleep", `${seconds}`];
  return lab.parts.use(new Child("perf", [...pinnedTo(client), ...command]));
}

function pathFigures(from?: MiddleboxTotals, to?: MiddleboxTotals): Partial<Costs> {
  if (!from || !to) return {};
  const rise = (name: keyof MiddleboxTotals) => to[name] - from[name];
  const lateMs = to.meanLateMs * to.released - from.meanLateMs * from.released;
  return {
    resent: rise("resentBytes") / rise("bytes"),
    acksPerPacket: to.packets > 0 ? rise("acks") / rise("packets") : undefined,
    middleboxDrops: to.unplanned,
    middleboxLateMs: lateMs / rise("released"),
    middleboxVeryLate: rise("veryLate") / rise("released"),
  };
}

/** Without a server, it measures what the cores spend anyway. */
export async function measureWindow<Totals>(
  lab: Lab,
  { server, demand }: { server?: Server; demand: Demand<Totals> },
  options: RunOptions,
): Promise<{ costs: Costs; from: Totals; to: Totals }> {
  const { server: serverCore, client: clientCore } = lab.bench.cores;
  const pids = () => server?.group.pids ?? [];
  const read = async () => ({
    middlebox: await lab.middleboxTotals(),
    totals: await demand.totals(),
    seconds: performance.now() / 1000,
    cores: coreTimes(),
    interrupts: crossCoreInterrupts(serverCore),
    process: processSeconds(pids()),
    diskBytes: sumOver(pids(), "io", "read_bytes"),
    clientDrops: receiveDrops(demand.children[0].pid),
  });
  const profiler = options.profile
    ? startPerf(lab, ["record", "-g", "-F", "2999", "-o", options.profile], options.seconds)
    : undefined;
  const missCounter = countsCacheMisses()
    ? startPerf(lab, ["stat", "-x,", "-e", "cache-misses"], options.seconds)
    : undefined;
  const rig = [lab.middlebox, profiler, ...demand.children];
  const ours = [...pids(), ...rig.flatMap((child) => child?.pid ?? [])];
  const foreignBefore = foreignSeconds(ours);
  const from = await read();
  await sleep(options.seconds);
  const to = await read();
  const foreignAfter = foreignSeconds(ours);
  server?.child.assertRunning();

  const seconds = to.seconds - from.seconds;
  const busy = to.cores.map((core, i) =>
    1 - (core.idleSeconds - from.cores[i].idleSeconds) / seconds
  );
  const bytesPerSecond = demand.bytesPerSecond(from.totals, to.totals);
  const gigabits = bytesPerSecond * 8 / 1e9;
  const costs: Costs = {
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
    interrupts: (to.interrupts - from.interrupts) / seconds,
    processMegabytes: sumOver(pids(), "status", "VmHWM") * 1024 / 1e6,
    socketMegabytes: server ? socketQueueBytes(server.child.pid) / 1e6 : 0,
    cacheMegabytes: (server?.group.cacheBytes ?? 0) / 1e6,
    diskPerByte: (to.diskBytes - from.diskBytes) / seconds / bytesPerSecond,
    clientDrops: to.clientDrops - from.clientDrops,
    ...pathFigures(from.middlebox, to.middlebox),
  };
  await profiler?.finished();
  const misses = Number((await missCounter?.finished())?.match(/^(\d+),/m)?.[1]);
  const missesPerKilobyte = misses / options.seconds / (bytesPerSecond / 1000);
  return { costs: { ...costs, missesPerKilobyte }, from: from.totals, to: to.totals };
}
