/** What follows from the declarations agrees with them, and each declaration reaches some code. */
import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { ungroup } from "../../../server/options/declaration.ts";
import { DEFAULT_LIMITS, LIMITS } from "../../../server/options/limits.ts";
import { settingsOf } from "../../../server/options/settings.ts";
import { generatedFiles } from "../../../tasks/generate.ts";

const ROOT = `${import.meta.dirname}/../../..`;
const rows = Deno.readTextFileSync(`${ROOT}/docs/limits.md`).split("\n")
  .map((line) => line.split("|").slice(1, -1).map((cell) => cell.trim()));
const limits = Object.entries(ungroup(LIMITS))
  .map(([name, limit]) => ({ ...limit, name, value: DEFAULT_LIMITS[name + limit.kind.unit] }));

Deno.test("the public types and the manual's tables are current", async () => {
  for (const [path, text] of await generatedFiles()) {
    assert.equal(Deno.readTextFileSync(path), text, `${path} is stale: run deno task generate`);
  }
});

Deno.test("each limit that can be changed has its default and range in the table", () => {
  const expected = limits.filter(({ fixed }) => !fixed).map(({ name, value, kind }) => [
    `\`${name}\``,
    kind.show(value),
    `${kind.show(kind.min)} to ${kind.show(kind.max)}`,
  ]);
  const named = rows.filter(([name]) => name?.startsWith("`")).map((row) => row.slice(0, 3));
  assert.deepEqual(named.sort(), expected.sort());
});

Deno.test("each fixed limit has its value in the table, and cannot be given", () => {
  for (const { name, value, kind, help } of limits.filter(({ fixed }) => fixed)) {
    assert.deepEqual(rows.find((row) => row[3] === help), ["", kind.show(value), "fixed", help]);
    assert.throws(() => settingsOf({ limits: { [name]: value } }), /there is no such limit/);
  }
});

Deno.test("each name reaches a layer, and each default is within its range", () => {
  for (const { name, value, kind } of limits) assert(kind.min <= value && value <= kind.max, name);
  const code = globSync(`${ROOT}/{server/{main,worker,access_log},stack,storage,crypto}/**/*.ts`)
    .map((path) => Deno.readTextFileSync(path)).join("\n")
    .replace(/\/\*.*?\*\/|\/\/[^\n]*|readonly \w+/gs, "");
  const names = [...Object.keys(settingsOf({})), ...Object.keys(DEFAULT_LIMITS)];
  assert.deepEqual(names.filter((name) => !new RegExp(`\\b${name}\\b`).test(code)), []);
});

Deno.test("a storage limit that cannot work is named", () => {
  const resolve = (limits) => settingsOf({ limits }).limits;
  assert.equal(resolve({ buffers: undefined, idleFiles: 0 }).idleFiles, 0);
  assert.throws(() => resolve({ buffers: 0 }), /buffers: expected a whole number/);
  assert.throws(() => resolve({ bufferSize: 40_000 }), /multiple of 4KiB/);
  assert.throws(() => resolve({ buffers: 10_000 }), /1GiB/);
});
