/** Runs several slow-path cells at once, each in networks of its own. */
import { LoadClient } from "../load/clients.ts";
import { coreTimes, sumOver } from "../rig/counters.ts";
import { type Bench, Lab, type Scheme } from "../rig/lab.ts";
import { scope, sleep } from "../rig/process.ts";
import type { WanCell, WanMeasured } from "../report/results.ts";
import { type Server, startServer } from "../servers/start.ts";
import { sum } from "./statistics.ts";

export const BOTTLENECK_MEGABITS = 200;
const FIRST_PORT = 20_000;
const WARM_UP_RESPONSES = 2000;
const WARM_UP_SECONDS = 10;

export interface WanJob {
  readonly cell: WanCell;
  readonly paths: number;
}

interface Side {
  readonly lab: Lab;
  readonly server: Server;
}

/** The two servers' paths are twins. */
interface Pair extends WanJob {
  readonly penstock: Side;
  readonly nginx: Side;
  readonly labs: readonly Lab[];
}

/** Has V8 compile the fast path, so that a slow first round trip is not blamed on TCP. */
export async function warmUp(lab: Lab, server: Server, scheme: Scheme): Promise<void> {
  const seconds = WARM_UP_SECONDS;
  const client = new LoadClient(lab, { address: server.address, scheme, connections: 8, seconds });
  using _child = client.child;
  await client.ready();
  const deadline = Date.now() + seconds * 1000;
  while ((await client.totals()).responses < WARM_UP_RESPONSES && Date.now() < deadline) {
    await sleep(0.1);
  }
}

async function build(parts: DisposableStack, bench: Bench, job: WanJob, seed: number) {
  const { cell, paths } = job;
  const labs = [parts.use(new Lab(bench)), parts.use(new Lab(bench, cell.congestion))];
  const start = async (lab: Lab, name: string): Promise<Side> => {
    return { lab, server: await startServer(lab, name, { ...cell, connections: paths }) };
  };
  const penstock = await start(labs[0], "penstock");
  // From RAM, so that nothing but its TCP sets its pace.
  const nginx = await start(labs[1], "nginx-ram");
  await warmUp(penstock.lab, penstock.server, cell.scheme);
  const bufferBytes = BOTTLENECK_MEGABITS * 1000 / 8 * cell.rttMs;
  for (const lab of labs) {
    await lab.impair({
      delayMs: [cell.rttMs, cell.rttMs],
      lossPercent: cell.lossPercent,
      bottleneck: { megabits: BOTTLENECK_MEGABITS, bufferBytes },
      seed,
    });
  }
  return { cell, paths, penstock, nginx, labs };
}

async function transfer({ cell, paths, penstock, nginx }: Pair, seconds: number) {
  const diskBytes = () => sumOver(penstock.server.group.pids, "io", "read_bytes");
  const diskBefore = diskBytes();
  const clients = [penstock, nginx].map(({ lab, server }) =>
    new LoadClient(lab, {
      address: server.address,
      scheme: cell.scheme,
      connections: paths,
      long: cell.object === "long",
      firstPort: FIRST_PORT,
      checkEvery: 1,
      seconds,
    })
  );
  await Promise.all(clients.map((client) => client.ready()));
  await sleep(seconds);
  const [ours, theirs] = await Promise.all(clients.map((client) => client.totals()));
  const diskPerByte = (diskBytes() - diskBefore) / ours.bytes;
  for (const client of clients) client.child.signal("SIGKILL");
  for (const { server } of [penstock, nginx]) server.child.assertRunning();
  for (const { firstError } of [ours, theirs]) if (firstError) console.error(firstError);
  const errors = ours.errors + theirs.errors;
  return { penstock: ours.megabitsEach!, nginx: theirs.megabitsEach!, errors, diskPerByte };
}

export async function measureBatch(
  bench: Bench,
  jobs: readonly WanJob[],
  { seconds, seed }: { seconds: number; seed: number },
): Promise<WanMeasured[]> {
  using parts = scope();
  // A client and its middlebox cost more than a server, so every other cell swaps the cores.
  const { server, client } = bench.cores;
  const swapped = { ...bench, cores: { ...bench.cores, server: client, client: server } };
  const pairs: Pair[] = [];
  for (const [i, job] of jobs.entries()) {
    pairs.push(await build(parts, i % 2 ? swapped : bench, job, seed));
  }

  const [started, before] = [performance.now(), coreTimes()];
  const transfers = await Promise.all(pairs.map((pair) => transfer(pair, seconds)));
  const [elapsed, after] = [(performance.now() - started) / 1000, coreTimes()];
  const idle = [server, client].map((core) => after[core].idleSeconds - before[core].idleSeconds);

  return await Promise.all(pairs.map(async ({ cell, labs }, i) => {
    const boxes = await Promise.all(labs.map((lab) => lab.middleboxTotals()));
    return {
      ...cell,
      ...transfers[i],
      seconds,
      busy: 1 - Math.min(...idle) / elapsed,
      middleboxLateMs: Math.max(...boxes.map((box) => box!.meanLateMs)),
      middleboxDrops: sum(boxes.map((box) => box!.unplanned)),
    };
  }));
}
