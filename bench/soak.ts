/** `deno task bench:soak`: does memory stay flat while connections come and go? */
import { parseFlags, UsageError } from "../cli/command.ts";
import { LoadClient } from "./load/clients.ts";
import { COMMON_FLAGS, COMMON_HELP, numbers, record, runCommand, setUp } from "./command.ts";
import { sumOver } from "./rig/counters.ts";
import { Lab } from "./rig/lab.ts";
import { scope, sleep } from "./rig/process.ts";
import { judgeSoak } from "./report/soak.ts";
import { format } from "./report/tables.ts";
import { startServer } from "./servers/start.ts";
import { sum } from "./measure/statistics.ts";

const HELP = `Usage: deno task bench:soak [FLAGS]

Serves HTTP and HTTPS connections that come and go, some reset in mid-response, on paths with delay
and loss. Exits with 1 if memory or descriptors grow, or on any error. It can run beside other work.

  --minutes N             15
  --rate N                Chunks a second: 100
${COMMON_HELP}`;

const FLAGS = {
  ...COMMON_FLAGS,
  "minutes": { type: "string" },
  "rate": { type: "string" },
} as const;

const SAMPLES = 180;
const CONNECTIONS_PER_SCHEME = 200;

await runCommand(async () => {
  const { values, positionals } = parseFlags(Deno.args, FLAGS);
  if (positionals.length > 0) throw new UsageError(`Unexpected argument "${positionals[0]}"`);
  if (values.help) {
    console.log(HELP);
    return true;
  }
  const seconds = 60 * (numbers("minutes", values.minutes, [0.1, 10_000])?.[0] ?? 15);
  const rate = numbers("rate", values.rate, [1, 100_000])?.[0] ?? 100;

  using parts = scope();
  using lab = new Lab(setUp(parts, values));
  await lab.impair({ delayMs: [10, 40], lossPercent: 0.5 });
  const { address, child, group } = await startServer(lab, "penstock", {
    scheme: "https",
    connections: 2 * CONNECTIONS_PER_SCHEME,
  });
  const clients = (["http", "https"] as const).map((scheme, seed) =>
    new LoadClient(lab, {
      ...{ address, scheme, seconds, seed, connections: CONNECTIONS_PER_SCHEME },
      ...{ rate: rate / 2, lifetime: 2, abandon: 0.1, checkEvery: 1 },
    })
  );

  const sampleSeconds = seconds / SAMPLES;
  const megabytes: number[] = [];
  const descriptors: number[] = [];
  const start = performance.now();
  for (let sample = 1; sample <= SAMPLES; sample++) {
    await sleep(sample * sampleSeconds - (performance.now() - start) / 1000);
    child.assertRunning();
    megabytes.push(sumOver(group.pids, "status", "VmRSS") * 1024 / 1e6);
    descriptors.push([...Deno.readDirSync(`/proc/${child.pid}/fd`)].length);
    if (sample % 12 !== 0) continue;
    const used = `${format(megabytes.at(-1))} MB, ${descriptors.at(-1)} descriptors`;
    console.error(`${Math.round(sample * sampleSeconds)} s: ${used}`);
  }

  const totals = await Promise.all(clients.map((client) => client.totals()));
  for (const { firstError } of totals) if (firstError) console.error(`Error: ${firstError}`);
  const total = (name: "opened" | "responses" | "errors") => sum(totals.map((one) => one[name]));
  const soak = {
    ...{ sampleSeconds, megabytes, descriptors },
    ...{ connections: total("opened"), responses: total("responses"), errors: total("errors") },
  };
  record(values, { soak });
  const { passed, summary } = judgeSoak(soak);
  console.log(summary);
  return passed;
});
