/** Holds the source's imports to the table in docs/architecture.md. */
import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { dirname, join, resolve } from "node:path";

const ROOT = resolve(import.meta.dirname, "..");

/** By the start of a path, the first that fits: what it may import, and what for types alone. */
const RULES = [
  ["mod.ts", ["server/", "storage/"], []],
  ["cli", ["cli/", "server/", "storage/"], []],
  ["server/", ["server/", "stack/", "storage/", "crypto/", "ffi/"], []],
  ["stack/link/", ["stack/", "ffi/"], ["storage/", "crypto/"]],
  ["stack/kernel/", ["stack/", "ffi/"], ["storage/", "crypto/"]],
  ["stack/", ["stack/"], ["storage/", "crypto/"]],
  ["storage/", ["storage/", "ffi/"], []],
  ["crypto/", ["crypto/", "ffi/"], []],
  ["ffi/", ["ffi/"], []],
];

/** What only the main thread runs. */
const MAIN_THREAD = new RegExp([
  "^server/(main|options|admin|doctor)/",
  "^server/(access_log/(writer|format)|player/(assets|list_writer))\\.ts",
  "/prepare\\.ts$",
  "^crypto/credentials\\.ts",
  "^storage/(queue/disks|directory/list|volume/(follower|mod))\\.ts",
].join("|"));

function read(patterns) {
  return globSync(patterns, { cwd: ROOT })
    .map((path) => ({ path, text: Deno.readTextFileSync(join(ROOT, path)) }));
}

const sources = read(["*.ts", "{cli,server,stack,storage,crypto,ffi}/**/*.ts"]);

function importsOf({ path, text }) {
  const pattern = /(?:^(?:import|export) (type )?(?:[^;"]* from )?|\bimport\()"(\.[^"]+\.ts)"/gm;
  return [...text.matchAll(pattern)]
    .map(([, typeOnly, name]) => ({ typeOnly, target: join(dirname(path), name) }));
}

function forbiddenImports(file) {
  const [, values, types] = RULES.find(([start]) => file.path.startsWith(start));
  return importsOf(file)
    .filter(({ typeOnly, target }) =>
      ![...values, ...typeOnly ? types : []].some((start) => target.startsWith(start))
    )
    .map(({ target }) => `${file.path} imports ${target}`);
}

/** Every file that `entries` lead to by the imports that `follows`, and the circles on the way. */
function walk(files, entries, follows = () => true) {
  const imports = new Map(files.map((file) => [file.path, importsOf(file).filter(follows)]));
  const reached = new Set();
  const circles = [];
  const visit = (path, trail) => {
    if (trail.includes(path)) circles.push([...trail.slice(trail.indexOf(path)), path].join(" > "));
    if (reached.has(path)) return;
    reached.add(path);
    for (const { target } of imports.get(path) ?? []) visit(target, [...trail, path]);
  };
  for (const path of entries) visit(path, []);
  return { reached: [...reached], circles };
}

Deno.test("no import runs against the layout", () => {
  const planted = {
    path: "stack/tcp/a.ts",
    text: 'import {\n  Arena,\n} from "../../ffi/arena.ts";',
  };
  assert.deepEqual(forbiddenImports(planted), ["stack/tcp/a.ts imports ffi/arena.ts"]);
  assert.ok(sources.length > 100);
  assert.deepEqual(sources.flatMap(forbiddenImports), []);
});

Deno.test("only ffi/ opens native code", () => {
  const openers = sources.filter(({ text }) => text.includes("Deno.dlopen("));
  assert.deepEqual([...new Set(openers.map(({ path }) => dirname(path)))], ["ffi"]);
});

Deno.test("no imports form a circle, not even those of types", () => {
  const planted = [
    { path: "a.ts", text: 'import type { B } from "./b.ts";' },
    { path: "b.ts", text: 'const a = await import("./a.ts");' },
  ];
  assert.deepEqual(walk(planted, ["a.ts"]).circles, ["a.ts > b.ts > a.ts"]);
  const files = [...sources, ...read(["{bench,tasks,tests}/**/*.ts"])];
  assert.deepEqual(walk(files, files.map(({ path }) => path)).circles, []);
});

Deno.test("a worker loads no code of the main thread, nor the main thread a worker's", () => {
  const loadedBy = (entry) => walk(sources, [entry], ({ typeOnly }) => !typeOnly).reached;
  const [worker, main] = ["server/worker/entry.ts", "mod.ts"].map(loadedBy);
  assert(worker.includes("stack/tcp/sender.ts") && main.some((path) => MAIN_THREAD.test(path)));
  assert.deepEqual(worker.filter((path) => MAIN_THREAD.test(path)), []);
  assert.deepEqual(main.filter((path) => path.startsWith("server/worker/")), []);
});
