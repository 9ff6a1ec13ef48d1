/**
 * The test tasks. Words after the options choose the files whose path contains one of them.
 *
 *     deno run -A tasks/test.ts [--fuzz] [--long] [--sanitize] [WORD...]
 */
import { globSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { buildShim } from "../ffi/build.ts";
import { thisMachine } from "./machine.ts";
import { formatTally, type Job, runJobs } from "./runner.ts";
import { sanitizerEnvironment } from "./sanitizer.ts";
import { setUpTask } from "./setup.ts";

const FUZZ_RUNS = "1000000";
const FILE_TIMEOUT_MS = 20 * 60_000;
/** These mostly wait, on a guest or on real time, so they start first and overlap the rest. */
const SLOW = /vm|live|browser|player|haproxy/;
/** Short files that between them reach every part of the shim. */
const QUICK_SANITIZED = ["ffi/sanitizer", "crypto/ciphers", "crypto/handshake"];
/** These need few packages, so a run of only them installs no more. */
const LIBRARY_TESTS = /^tests\/(crypto|ffi|storage\/queue)\//;
const SANITIZED = [
  ...["tests/crypto/", "ffi/sanitizer", "stack/ip/", "stack/link/", "stack/kernel/"],
  ...["storage/directory/", "storage/queue/", "main/serving"],
  ...["volume/catalogue", "volume/cli", "volume/serve"],
];

function checks(): Job[] {
  const source = globSync(
    "{*.ts,{bench,cli,crypto,examples,ffi,server,stack,storage,tasks}/**/*.ts}",
  );
  const manual = globSync("{README.md,docs/*.md}");
  return [
    { name: "formatting", args: ["fmt", "--check"] },
    { name: "lint", args: ["lint"] },
    { name: "types", args: ["check", "--quiet", ...source] },
    { name: "sanitizers", args: ["run", "-A", "tasks/test.ts", "--sanitize", ...QUICK_SANITIZED] },
    { name: "examples in the API", args: ["test", "-A", "--doc", "mod.ts", "storage/volume"] },
    { name: "examples in the manual", args: ["check", "--quiet", "--doc-only", ...manual] },
  ];
}

function testFiles(pattern: string, words: readonly string[]): Job[] {
  return globSync(pattern)
    .filter((path) => words.length === 0 || words.some((word) => path.includes(word)))
    .sort((a, b) => Number(SLOW.test(b)) - Number(SLOW.test(a)) || a.localeCompare(b))
    .map((path) => ({ name: path, args: ["test", "-A", "--no-check", path] }));
}

async function main(): Promise<boolean> {
  const flag = { type: "boolean" } as const;
  const { values: { fuzz, long, sanitize }, positionals: words } = parseArgs({
    args: Deno.args,
    options: { fuzz: flag, long: flag, sanitize: flag },
    allowPositionals: true,
  });
  if (sanitize && words.length === 0) words.push(...SANITIZED);
  Deno.chdir(fileURLToPath(new URL("..", import.meta.url)));
  const files = testFiles(fuzz ? "tests/**/*_fuzz_test.ts" : "tests/**/*_test.ts", words);
  if (files.length === 0) throw new Error(`No test file matches ${words.join(" or ")}`);

  const librariesOnly = files.every(({ name }) => LIBRARY_TESTS.test(name));
  setUpTask(fuzz ? "serve" : librariesOnly ? "libraries" : "test");
  // Once here, and not by every job at the same moment.
  if (!thisMachine.run([Deno.execPath(), "install", "--quiet"])) {
    throw new Error("Cannot fetch the npm packages");
  }
  buildShim({ strict: true });

  using resources = new DisposableStack();
  const whole = words.length === 0 && !fuzz && !sanitize;
  const cores = navigator.hardwareConcurrency;
  const tally = await runJobs([...files, ...whole ? checks() : []], {
    parallel: Number(Deno.env.get("DENO_JOBS")) || Math.min(fuzz ? cores : cores + 2, 12),
    timeoutMs: fuzz || long ? Infinity : FILE_TIMEOUT_MS,
    env: {
      ...fuzz && { PENSTOCK_FUZZ_RUNS: Deno.env.get("PENSTOCK_FUZZ_RUNS") ?? FUZZ_RUNS },
      ...long && { PENSTOCK_LONG: "1" },
      ...sanitize && sanitizerEnvironment(resources),
    },
  });
  console.log(`\n${formatTally(tally)}`);
  return tally.failed === 0;
}

try {
  Deno.exit(await main() ? 0 : 1);
} catch (error) {
  console.error((error as Error).message);
  Deno.exit(1);
}
