/** Released command lines, configuration files and limits are still accepted. */
import assert from "node:assert/strict";
import { runCli } from "../support/server.ts";
import { CHECKED_FLAGS, CHECKED_KEYS, COMMANDS, LIMITS, RIVAL_LIMITS } from "./record.ts";
import { wordsOf, workspace } from "./workspace.ts";

/** Like `Promise.all`, but no process outlives the test's folder when another fails. */
async function together(promises) {
  await Promise.allSettled(promises);
  await Promise.all(promises);
}

async function check(scratch, args) {
  const { code, stderr } = await runCli(["serve", "--check", ...args], { cwd: scratch.path });
  assert.equal(code, 0, stderr);
}

function checkFiles(scratch, configs) {
  const files = configs.map((keys, index) => scratch.write(`${index}.json`, JSON.stringify(keys)));
  return together(files.map((file) => check(scratch, ["--config", file])));
}

Deno.test("released commands still do their work", async () => {
  await together(COMMANDS.map(async (steps) => {
    using scratch = await workspace();
    for (const [line, expected] of steps) {
      const { code, stdout, stderr } = await runCli(wordsOf(line), { cwd: scratch.path });
      assert.equal(code, 0, `${line}: ${stderr}`);
      if (expected instanceof RegExp) assert.match(stdout, expected);
      else assert.equal(stdout.trim(), expected);
    }
  }));
});

Deno.test("released flags and keys of serve are accepted", async () => {
  using scratch = await workspace();
  await together(CHECKED_FLAGS.map((line) => check(scratch, wordsOf(line))));
  await checkFiles(scratch, CHECKED_KEYS);
});

Deno.test("released limits are accepted at both ends of their ranges", async () => {
  using scratch = await workspace();
  const ranges = Object.entries(LIMITS);
  await check(scratch, ranges.flatMap(([name, [least]]) => ["--limit", `${name}=${least}`]));
  const greatestWith = (rival) =>
    Object.fromEntries(ranges.map(([name, [least, greatest]]) => {
      return [name, RIVAL_LIMITS.includes(name) && name !== rival ? least : greatest];
    }));
  await checkFiles(scratch, RIVAL_LIMITS.map((rival) => ({ limits: greatestWith(rival) })));
});
