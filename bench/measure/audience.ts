/** One run with viewers, each behind a line of its own, and the same run with no server. */
import { type AudienceKind, drawAudience, PACKET_BYTES, type Viewer } from "../load/audience.ts";
import { Players, type ViewerTotals } from "../load/viewers.ts";
import { type Bench, DEVICE, Lab } from "../rig/lab.ts";
import { Child, sleep, tool } from "../rig/process.ts";
import type { Cell, Run } from "../report/results.ts";
import { FLOOR, startServer } from "../servers/start.ts";
import { quantile, sum } from "./statistics.ts";
import { measureWindow, type RunOptions } from "./window.ts";

const TICK_MS = 1;
/** Viewers have this much more to watch than the run should take. */
const SPARE_SECONDS = 1;
const FLOOR_SECONDS = 3;

/** Delivers as many ACKs as these viewers would send, to nobody. */
async function measureFloor(lab: Lab, viewers: readonly Viewer[], run: RunOptions): Promise<Run> {
  const rate = sum(viewers.map((viewer) => viewer.megabits)) * 1e6 / 8 / PACKET_BYTES / 2;
  const seconds = Math.min(run.seconds, FLOOR_SECONDS);
  const settings = { device: DEVICE, rate, tick_ms: TICK_MS, seconds: seconds + SPARE_SECONDS };
  const child = lab.parts.use(
    new Child("The floor", [...lab.onClient, ...tool("floor", settings)]),
  );
  await child.line("ready");
  const demand = {
    children: [child],
    totals: () => Promise.resolve(child.assertRunning()),
    bytesPerSecond: () => NaN,
  };
  const { costs } = await measureWindow(lab, { demand }, { ...run, seconds });
  return { ...costs, checked: 0, errors: 0 };
}

export async function measureAudience(bench: Bench, cell: Cell, run: RunOptions): Promise<Run> {
  const seconds = run.warmUpSeconds + run.seconds + SPARE_SECONDS;
  const count = cell.connections;
  const viewers = drawAudience(cell.workload as AudienceKind, { count, seconds, seed: run.seed });
  using lab = new Lab(bench);
  lab.batchReceiving(TICK_MS);
  if (cell.server === FLOOR) return await measureFloor(lab, viewers, run);

  // The kernel's default. With players' pauses, keeping the window floods their queues.
  lab.network.server.sysctl("net.ipv4.tcp_slow_start_after_idle", 1);
  const paths = new Map(viewers.map(({ port, path }) => [port, path]));
  await lab.impair({ delayMs: [0, 0], paths, tickMs: TICK_MS, seed: run.seed });
  const segments = viewers.map((viewer) => viewer.segments);
  const server = await startServer(lab, cell.server, { ...cell, segments });
  const players = new Players(lab, viewers, { address: server.address, seconds });
  await players.ready();
  await sleep(run.warmUpSeconds);
  const demand = {
    children: [players.child],
    totals: () => players.totals(),
    bytesPerSecond: (from: ViewerTotals, to: ViewerTotals) =>
      (to.bytes - from.bytes) / (to.seconds - from.seconds),
  };
  const { costs, from, to } = await measureWindow(lab, { server, demand }, run);
  return {
    ...costs,
    viewersPerCore: count / costs.serverBusy,
    segmentMedianMs: quantile(to.segmentMs, 0.5),
    segmentP95Ms: quantile(to.segmentMs, 0.95),
    lateSegments: (to.late - from.late) / (to.responses - from.responses),
    checked: to.responses,
    errors: to.errors,
    firstError: to.firstError || undefined,
  };
}
