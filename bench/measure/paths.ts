/** The awkward paths that viewers have, many at once through one middlebox. */
import { LoadClient } from "../load/clients.ts";
import type { PathMeasured, PathSide } from "../report/results.ts";
import { type Bench, Lab } from "../rig/lab.ts";
import type { PathImpairment } from "../rig/middlebox.ts";
import { scope, sleep } from "../rig/process.ts";
import { type Server, startServer } from "../servers/start.ts";
import { sum } from "./statistics.ts";
import { warmUp } from "./wan.ts";

const FIRST_PORT = 2000;

export interface PathCell {
  readonly label: string;
  readonly path: PathImpairment;
  /** Each server's transfers run for this long, on this many paths. */
  readonly seconds: number;
  readonly paths: number;
  /** One flow of each server goes through the same queue. Otherwise their paths are twins. */
  readonly shared?: boolean;
}

function line(megabits: number, rttMs: number, queueRtts = 1): PathImpairment {
  const bufferBytes = megabits * 125 * rttMs * queueRtts;
  return { delayMs: [rttMs, rttMs], bottleneck: { megabits, bufferBytes } };
}

function twins(label: string, seconds: number, path: PathImpairment, paths = 2): PathCell {
  return { label, path, seconds, paths };
}

function shared(megabits: number, rttMs: number, queueRtts: number, paths: number): PathCell {
  const label = `${megabits} Mb/s, ${rttMs} ms, a queue of ${rttMs * queueRtts} ms`;
  return { label, path: line(megabits, rttMs, queueRtts), seconds: 30, paths, shared: true };
}

const HOME = line(20, 40);
const STALLS = { atMs: 2000, forMs: 2000, everyMs: 5000 };
const REORDER = { percent: 1, byMs: 5 };

export const PATH_CELLS: Readonly<Record<string, PathCell>> = {
  "policer": twins("A 5 Mb/s policer, 1 MB bucket", 20, {
    ...line(50, 40),
    policer: { megabits: 5, bucketBytes: 1e6 },
  }),
  "slow-policer": twins("A 2 Mb/s policer, 300 KB bucket", 20, {
    ...line(50, 40),
    policer: { megabits: 2, bucketBytes: 3e5 },
  }),
  "late": twins("One packet 15 ms late, a 2 s queue", 4, {
    ...line(20, 40, 50),
    latePacket: { number: 25, byMs: 15 },
  }),
  "outage": twins("A 9 s outage", 20, { ...HOME, outage: { atMs: 2000, forMs: 9000 } }),
  "stall": twins("A 2 s stall every 5 s", 20, { ...HOME, stall: STALLS }),
  "windows": twins("The same, no timestamps", 20, { ...HOME, stall: STALLS, timestamps: false }),
  "no-sack": twins("No SACK, the first 1.5 s at 60 ms", 1.5, { ...line(20, 60), sack: false }),
  "reorder": twins("1% reordered by 5 ms", 10, { ...HOME, reorder: REORDER }),
  "no-sack-reorder": twins("The same, no SACK", 10, { ...HOME, reorder: REORDER, sack: false }),
  "small-buffer": twins("A 64 KB receive buffer", 10, { ...HOME, receiveWindowBytes: 65_535 }),
  "thinned": twins("An ACK every 8 ms", 10, { ...HOME, ackEveryMs: 8 }),
  "lossy": twins("1% loss", 20, { ...HOME, lossPercent: 1 }, 8),
  "shared": shared(20, 40, 1, 8),
  "shared-shallow": shared(20, 40, 0.5, 8),
  "shared-deep": shared(20, 20, 2, 8),
  "shared-fast": shared(100, 20, 1, 4),
};

/** Roughly the traffic that a cell makes, for planning. */
export function megabitsOf({ path, paths, shared }: PathCell): number {
  const each = path.lossPercent ? 5 : (path.policer ?? path.bottleneck!).megabits;
  return each * paths * (shared ? 1 : 2);
}

async function transfer(
  lab: Lab,
  server: Server,
  cell: PathCell,
  firstPort: number,
  seconds: number,
) {
  const { address } = server;
  const client = new LoadClient(lab, {
    ...{ address, firstPort, seconds, connections: cell.paths },
    ...{ scheme: "https", long: true, checkEvery: 1 },
  });
  using _child = client.child;
  await client.ready();
  await sleep(seconds);
  const { megabitsEach, errors, firstError } = await client.totals();
  if (firstError) console.error(firstError);
  return { megabits: megabitsEach!, errors, address, firstPort };
}

/** Neither server has the edge: they share a core, and get their ACKs there in the same batches. */
export async function measurePaths(
  bench: Bench,
  names: readonly string[],
  options: { seconds?: number; paths?: number; seed: number },
): Promise<PathMeasured[]> {
  using parts = scope();
  const lab = parts.use(new Lab(bench));
  lab.batchReceiving(1);
  const paths = new Map<number, PathImpairment>();
  const jobs = names.map((name) => {
    const cell = { ...PATH_CELLS[name], paths: options.paths ?? PATH_CELLS[name].paths };
    const ours = FIRST_PORT + paths.size;
    const theirs = cell.shared ? ours : ours + cell.paths;
    for (let port = ours; port < theirs + cell.paths; port++) paths.set(port, cell.path);
    return { name, cell, ours, theirs, seconds: options.seconds ?? cell.seconds };
  });
  const setup = { scheme: "https", connections: paths.size } as const;
  const penstock = await startServer(lab, "penstock", setup);
  // From RAM, so that nothing but its TCP sets its pace.
  const nginx = await startServer(lab, "nginx-ram", setup);
  await warmUp(lab, penstock, "https");
  await lab.impair({ ...HOME, paths, seed: options.seed });

  const transfers = await Promise.all(jobs.map(({ cell, ours, theirs, seconds }) =>
    Promise.all([
      transfer(lab, penstock, cell, ours, seconds),
      transfer(lab, nginx, cell, theirs, seconds),
    ])
  ));
  for (const server of [penstock, nginx]) server.child.assertRunning();
  const flows = await lab.flowTotals();
  const box = (await lab.middleboxTotals())!;

  return jobs.map(({ name, cell, seconds }, i) => {
    const [ours, theirs] = transfers[i].map(({ megabits, address, firstPort }): PathSide => {
      const own = flows.filter(({ server, port }) =>
        server === address && port >= firstPort && port < firstPort + cell.paths
      );
      return {
        megabits,
        resentShare: sum(own.map((flow) => flow.resentBytes)) / sum(own.map((flow) => flow.bytes)),
        peakQueueMs: Math.max(...own.map((flow) => flow.peakQueueMs)),
      };
    });
    return {
      ...{ name, seconds, label: cell.label, shared: cell.shared ?? false },
      ...{ penstock: ours, nginx: theirs },
      errors: sum(transfers[i].map(({ errors }) => errors)),
      middleboxLateMs: box.meanLateMs,
      middleboxDrops: box.unplanned,
    };
  });
}
