import assert from "node:assert/strict";
import { DOCS, RESULTS } from "../../bench/command.ts";
import { DEFAULT_SUITES } from "../../bench/measure/suites.ts";
import { coreTimes } from "../../bench/rig/counters.ts";
import { estimateTable, lossesTable, ratiosTable } from "../../bench/report/findings.ts";
import { render, writeReport } from "../../bench/report/page.ts";
import { ticksTo } from "../../bench/report/plot.ts";
import { judgeSoak } from "../../bench/report/soak.ts";
import { comparisonTable } from "../../bench/report/tables.ts";
import { loadResults, saveResults } from "../../bench/report/results.ts";
import { median, quantile, ratioOfMeans } from "../../bench/measure/statistics.ts";
import { Scratch } from "../support/scratch.ts";

const PAGE = `${DOCS}/performance.md`;
const AUDIENCE = { suite: "audience", workload: "audience", path: "lines", connections: 250 };

/** A `docs` directory with copies of the pages that have generated blocks. */
function copyPages(scratch) {
  const docs = `${scratch.path}/docs`;
  Deno.mkdirSync(docs);
  Deno.copyFileSync(PAGE, `${docs}/performance.md`);
  Deno.copyFileSync(`${DOCS}/../README.md`, `${docs}/../README.md`);
  return docs;
}

function cell(server, efficiencies, conditions = {}, figures = {}) {
  return {
    ...{ suite: "saturating", scheme: "https", path: "direct", connections: 256, workload: "wrk" },
    ...conditions,
    server,
    runs: efficiencies.map((perServerSecond) => ({ perServerSecond, errors: 0, ...figures })),
  };
}

/** A table's body, as rows of trimmed texts. */
function rows(table) {
  return table.split("\n").slice(2).map((line) => line.slice(2, -2).split(/ *\| /).map(trim));
}

function trim(text) {
  return text.trim();
}

Deno.test("medians, and a ratio's standard error", () => {
  assert.equal(median([10, 9, 100]), 10);
  assert.equal(median([4, 1, 3, 2]), 2.5);
  assert.equal(quantile([30, 10, 20], 0.75), 25);
  assert.ok(Number.isNaN(median([])));
  assert.deepEqual(ratioOfMeans([9, 11], [5, 5]), { ratio: 2, error: 0.2 });
  assert.ok(Number.isNaN(ratioOfMeans([9], [5]).error));
});

Deno.test("waiting for the disk counts as idle", () => {
  const stat = "cpu  9 9 9 9 9 9 9 9\ncpu0 1 0 1 300 50 0 1 7 0 0\ncpu2 1 0 1 100 0 0 1 0 0 0\n";
  assert.deepEqual(coreTimes(stat)[0], { idleSeconds: 3.5, stealSeconds: 0.07 });
  assert.deepEqual(coreTimes(stat)[2], { idleSeconds: 1, stealSeconds: 0 });
});

Deno.test("a soak is flat through warming up and collections, but not with a slow leak", () => {
  const passes = (megabytesAt, more) =>
    judgeSoak({
      megabytes: Array.from({ length: 180 }, (_, i) => megabytesAt(i)),
      descriptors: Array(180).fill(40),
      ...{ sampleSeconds: 5, connections: 9, responses: 9, errors: 0, ...more },
    }).passed;
  const settled = (i) => 100 + Math.min(i, 40) + i % 7;
  assert.ok(passes(settled));
  assert.ok(!passes((i) => settled(i) + i / 20));
  assert.ok(!passes(settled, { descriptors: Array.from({ length: 180 }, (_, i) => i) }));
  assert.ok(!passes(settled, { errors: 1 }));
  assert.ok(!passes(settled, { responses: 0 }));
});

Deno.test("ratios are of medians, against the best peer under the same conditions", () => {
  const cells = [
    cell("penstock", [20, 90, 24]),
    cell("nginx-disk", [6]),
    cell("h2o-disk", [8]),
    cell("nginx-ram", [12]),
    cell("h2o-ram", [30]),
    cell("h2o-disk", [99], { scheme: "http" }),
  ];
  const where = "HTTPS, 256 connections";
  assert.deepEqual(rows(ratiosTable(cells)), [[where, "24.0", "3.00x", "2.00x"]]);
  assert.deepEqual(rows(lossesTable(cells)), [
    ["saturating", where, "Gb per server s", "24.0", "30.0 (h2o, RAM)"],
  ]);
});

Deno.test("errors, noise and failures show in a table", () => {
  const table = comparisonTable([
    cell("penstock", [20, 22], {}, { errors: 2 }),
    cell("nginx-disk", [7], {}, { foreign: 0.5 }),
    cell("h2o-disk", [], { failure: "failed" }),
  ]);
  assert.deepEqual(rows(table), [
    ["Penstock", "21.0 (20.0-22.0)", "-", "2, 4 errors"],
    ["nginx, disk", "7.00", "3.00x", "1, noisy"],
    ["h2o, disk", "-", "-", "failed"],
  ]);
});

Deno.test("the estimate takes the audience's cost, and memory's growth with connections", () => {
  const at = (connections, processMegabytes) =>
    cell("penstock", [99], { suite: "scale", connections }, { processMegabytes });
  const figures = { gigabits: 1.25, processMegabytes: 100, diskPerByte: 1 };
  const cells = [at(11_000, 250), at(1000, 150), cell("penstock", [20], AUDIENCE, figures)];
  assert.deepEqual(rows(estimateTable(cells)), [
    ["100 Gb/s", "20,000", "8", "3", "1.00"],
    ["400 Gb/s", "80,000", "29", "10", "3.70"],
  ]);
});

Deno.test("an axis reaches its data in round steps", () => {
  assert.deepEqual(ticksTo(23), [0, 5, 10, 15, 20, 25]);
  assert.deepEqual(ticksTo(0.7), [0, 0.2, 0.4, 0.6, 0.8]);
});

Deno.test("suites merge into one file, and the pages are redrawn from it", () => {
  using scratch = new Scratch();
  const docs = copyPages(scratch);
  const json = `${docs}/performance/results.json`;
  const read = (name) => Deno.readTextFileSync(`${docs}/${name}`);
  saveResults(json, { cells: [cell("penstock", [1]), cell("nginx-disk", [5])] });
  saveResults(json, { cells: [cell("penstock", [21.23456], {}, { missesPerKilobyte: NaN })] });
  const results = loadResults(json);
  assert.deepEqual(results.cells, [cell("penstock", [21.23]), cell("nginx-disk", [5])]);

  writeReport(docs, results);
  const [text, tables] = [read("performance.md"), read("performance/tables.md")];
  assert.match(text, /\| HTTPS, 256 connections +\| 21\.2 +\| 4\.25x/);
  assert.match(text, /generated: estimate -->\s+Not measured/);
  assert.match(tables, /\(saturating\.svg\)[^#]+\| HTTPS, 256 connections +\| Penstock +\| 21\.2 /);
  assert.match(tables, /## Slow and lossy paths\n\n(.+\n)+\nNot measured/);
  assert.match(read("performance/saturating.svg"), />21\.2</);
  writeReport(docs, results);
  assert.equal(read("performance.md"), text);
  assert.equal(read("performance/tables.md"), tables);
});

Deno.test("stale cells and their plots go, and the README leads with the audience", () => {
  using scratch = new Scratch();
  const docs = copyPages(scratch);
  const json = `${docs}/performance/results.json`;
  writeReport(docs, saveResults(json, { cells: [cell("penstock", [1])] }));
  const cells = [
    cell("penstock", [6], AUDIENCE, { viewersPerCore: 1400, resent: 0.012 }),
    cell("nginx-disk", [2], AUDIENCE),
    cell("nginx-disk:keep-window", [3], AUDIENCE),
    cell("floor", [NaN], AUDIENCE, { serverBusy: 0.05 }),
  ];
  writeReport(docs, saveResults(json, { cells }, (old) => old.suite === "saturating"));
  assert.deepEqual(
    [...Deno.readDirSync(`${docs}/performance`)].map(({ name }) => name).sort(),
    ["audience.svg", "results.json", "tables.md"],
  );
  const readme = Deno.readTextFileSync(`${docs}/../README.md`);
  assert.match(
    readme,
    /\| Penstock +\| 1,400 +\| 6\.00 +\| 1\.20% +\|[^#]+250 viewers +\| 6\.00 +\| 2\.00x/,
  );
  assert.match(Deno.readTextFileSync(`${docs}/performance.md`), /takes 5\.00%/);
});

Deno.test("a change is compared with the Penstock of its own conditions", () => {
  const [https, http] = ["https", "http"].map((scheme) => ({ suite: "ablation", scheme }));
  const cells = [
    cell("penstock", [10], https),
    cell("penstock", [40], http),
    cell("penstock-paged", [30], http),
  ];
  assert.deepEqual(render({ cells }).parts.ablation.match(/\d+%/g), ["100%", "100%", "75%"]);
});

Deno.test("docs/performance.md is under 1,500 words", () => {
  const words = Deno.readTextFileSync(PAGE).match(/\S+/g).length;
  assert.ok(words < 1500, `${words} words`);
});

Deno.test("the pages and plots are those that results.json gives", () => {
  using scratch = new Scratch();
  const docs = copyPages(scratch);
  const files = (root) =>
    [...Deno.readDirSync(`${root}/performance`)].map(({ name }) => name).sort();
  writeReport(docs, loadResults(RESULTS));
  assert.deepEqual(files(DOCS).filter((name) => name !== "results.json"), files(docs));
  const figures = files(docs).map((name) => `performance/${name}`);
  for (const path of ["../README.md", "performance.md", ...figures]) {
    const [kept, fresh] = [DOCS, docs].map((root) => Deno.readTextFileSync(`${root}/${path}`));
    assert.equal(kept, fresh, `docs/${path} is stale: deno run -A bench/main.ts --report`);
  }
});

Deno.test("every default suite has a section of the tables page", () => {
  const tables = Deno.readTextFileSync(`${DOCS}/performance/tables.md`);
  for (const suite of DEFAULT_SUITES) assert.ok(tables.includes(`Suite \`${suite}\``), suite);
});
