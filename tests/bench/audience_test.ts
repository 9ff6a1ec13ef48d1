/** The viewers: who is drawn, and a whole run of them. */
import assert from "node:assert/strict";
import { capacityMegabits, drawAudience } from "../../bench/load/audience.ts";
import { Players } from "../../bench/load/viewers.ts";
import { measureAudience } from "../../bench/measure/audience.ts";
import { Catalogue, streamFile } from "../../bench/rig/catalogue.ts";
import { allowedCores } from "../../bench/rig/machine.ts";
import { hasProgram } from "../../tasks/packages.ts";
import { namespaceTest } from "../support/namespaces.ts";
import { labTest, SHAPE, until } from "./lab.ts";

const CROWD = { count: 400, seconds: 15, seed: 1 };

function filesOf({ segments: { first, stride, count } }) {
  return Array.from({ length: count }, (_, i) => first + i * stride);
}

Deno.test("a seed fixes the audience", () => {
  assert.deepEqual(drawAudience("audience", CROWD), drawAudience("audience", CROWD));
  assert.notDeepEqual(
    drawAudience("audience", CROWD),
    drawAudience("audience", { ...CROWD, seed: 2 }),
  );
});

Deno.test("a tenth lose packets, a twentieth are policed, and streams fit their lines", () => {
  const viewers = drawAudience("audience", CROWD);
  assert.equal(viewers.filter(({ path }) => path.lossPercent > 0).length, 40);
  assert.equal(viewers.filter(({ path }) => path.policer).length, 20);
  assert.equal(new Set(viewers.map((viewer) => viewer.megabits)).size, 8);
  for (const { megabits, path } of [...viewers, ...drawAudience("lossy", CROWD)]) {
    assert.ok(megabits < capacityMegabits(path));
  }
});

Deno.test("viewers have enough to watch, and share segments only on a live channel", () => {
  const viewers = drawAudience("audience", CROWD);
  for (const { startSeconds, segmentSeconds, segments } of viewers) {
    assert.ok(startSeconds + segments.count * segmentSeconds >= CROWD.seconds);
  }
  const files = viewers.flatMap(filesOf);
  assert.equal(new Set(files).size, files.length);
  assert.equal(new Set(drawAudience("live", CROWD).flatMap(filesOf)).size, 4 * 8);
});

labTest("a viewer notices one wrong byte", { scheme: "https" }, async ({ lab, root, load }) => {
  const segments = { first: streamFile(1, 2), stride: 1, count: 2 };
  const directory = lab.bench.catalogue.segments([segments], "ram");
  for (const file of filesOf({ segments })) {
    const bytes = Deno.readFileSync(`${directory}/${file}.m4s`);
    if (file > segments.first) bytes[bytes.length - 1] ^= 1;
    Deno.writeFileSync(`${root}/${file}.m4s`, bytes);
  }
  const viewer = { port: 20_000, segments, startSeconds: 0, segmentSeconds: 0.1 };
  const players = new Players(lab, [viewer], { address: load.address, seconds: 10 });
  await players.ready();
  const totals = await until(() => players.totals(), (totals) => totals.errors > 0);
  assert.deepEqual([totals.responses, totals.firstError], [1, "wrong bytes in a body"]);
});

namespaceTest("a live crowd is served its streams' rate, at a wire's rate of ACKs", async () => {
  using catalogue = new Catalogue(undefined, SHAPE);
  const cores = { server: allowedCores().at(-1), client: allowedCores()[0] };
  const bench = { catalogue, cores, scratch: catalogue.directory };
  const cell = { server: "nginx-ram", scheme: "https", connections: 12, workload: "live" };
  const run = await measureAudience(bench, cell, { warmUpSeconds: 1.5, seconds: 2, seed: 1 });
  const offered = drawAudience("live", { ...CROWD, count: 12 })
    .reduce((total, viewer) => total + viewer.megabits / 1000, 0);
  assert.equal(run.errors, 0);
  assert.ok(Math.abs(run.gigabits / offered - 1) < 0.35, `${run.gigabits} of ${offered} Gb/s`);
  assert.ok(run.acksPerPacket > 0.4 && run.acksPerPacket < 0.75, `${run.acksPerPacket}`);
  assert.ok(run.segmentMedianMs > 50 && run.segmentMedianMs <= run.segmentP95Ms);
  assert.equal(run.middleboxDrops, 0);
}, { skip: !hasProgram("nginx") && "nginx is not installed" || null });
