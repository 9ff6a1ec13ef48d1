import assert from "node:assert/strict";
import { dirname } from "node:path";
import { buildShim, ShimError } from "../../ffi/build.ts";
import { cacheDirectories } from "../../ffi/cache.ts";
import { runProgram } from "../support/server.ts";
import { Scratch } from "../support/scratch.ts";

const moduleUrl = (name) => JSON.stringify(new URL(`../../ffi/${name}`, import.meta.url));
const ANSWER = '__attribute__((visibility("default"))) int answer(void)';

/** A one-function shim, a home of its own, and a compiler that records its runs. */
class Workshop extends Scratch {
  variables = { HOME: this.path, TMPDIR: `${this.path}/tmp` };
  sourceDirectory = `${this.path}/c`;

  constructor(compilerPrelude = "") {
    super();
    this.source(`${ANSWER} { return 42; }`);
    this.variables.CC = this.script(
      "cc",
      `echo "$*" >>${this.path}/runs\n${compilerPrelude}\nexec cc "$@"`,
    );
  }

  source(text) {
    this.write("c/answer.c", text);
  }

  get runs() {
    return this.read("runs").split("\n").filter(Boolean);
  }

  build(options = {}) {
    const environment = (name) => this.variables[name];
    return buildShim({ environment, sourceDirectory: this.sourceDirectory, ...options });
  }

  answer(options = {}) {
    const library = Deno.dlopen(this.build(options), { answer: { parameters: [], result: "i32" } });
    try {
      return library.symbols.answer();
    } finally {
      library.close();
    }
  }
}

const evaluate = (code, env) => runProgram([Deno.execPath(), "eval", code], { env });

Deno.test("the shim compiles without a warning, with libipsec-mb and without", () => {
  assert.notEqual(buildShim({ strict: true }), buildShim({ strict: true, withoutIpsecMb: true }));
});

Deno.test("a warm start runs no compiler, and a change of source does", () => {
  using shop = new Workshop();
  assert.equal(shop.answer(), 42);
  assert.equal(dirname(shop.build()), `${shop.path}/.cache/penstock`);
  const cold = shop.runs.length;
  assert.equal(shop.answer(), 42);
  assert.equal(shop.runs.length, cold);
  shop.source(`${ANSWER} { return 43; }`);
  assert.equal(shop.answer(), 43);
});

Deno.test("headers that are installed later take effect", () => {
  using shop = new Workshop();
  shop.variables.PENSTOCK_NETMAP_INCLUDE = `${shop.path}/netmap`;
  shop.source(`#if __has_include(<net/netmap_user.h>)
    #include <net/netmap_user.h>
    #endif
    #ifndef FROM_HEADER
    #define FROM_HEADER 0
    #endif
    ${ANSWER} { return FROM_HEADER; }`);
  assert.equal(shop.answer(), 0);
  // A warning in someone else's header is not ours to mend.
  shop.write("netmap/net/netmap_user.h", "#define FROM_HEADER 7\nstatic void unused(int x) {}\n");
  assert.equal(shop.answer(), 7);
  assert.equal(shop.answer({ strict: true }), 7);
});

Deno.test("a warning stops only a strict build", () => {
  using shop = new Workshop();
  shop.source(`${ANSWER} { int unused; return 42; }`);
  assert.equal(shop.answer(), 42);
  assert.throws(() => shop.build({ strict: true }), /unused/);
});

Deno.test("libipsec-mb is left out where it does not link", () => {
  using shop = new Workshop('case "$*" in *-lIPSec_MB*) exit 1;; esac');
  assert.equal(shop.answer(), 42);
  assert.ok(!shop.runs.some((run) => run.includes("HAVE_IPSEC_MB")));
});

Deno.test("a missing compiler or library gives the install command, in one line", () => {
  using shop = new Workshop('case "$*" in *-luring*) exit 1;; esac');
  const fails = (pattern) =>
    assert.throws(
      () => shop.build(),
      (error) => error instanceof ShimError && pattern.test(error.message),
    );
  fails(/^Cannot compile the shim without liburing\. Run: .* liburing(-dev|-devel)?$/);
  shop.variables.CC = "absent-cc";
  fails(/^Cannot compile the shim without a C compiler \(tried absent-cc\)\. Run: .* gcc.*$/);
  shop.variables.CC = "cc -DWITH_FLAGS";
  shop.source("#ifdef WITH_FLAGS\n#error planted\n#endif\n");
  fails(/^Cannot compile the shim: .*answer\.c:2.*planted$/);
  const left = [...Deno.readDirSync(`${shop.path}/.cache/penstock`)];
  assert.deepEqual(left.filter(({ name }) => !name.endsWith(".lock")), []);
});

Deno.test("with no home, or one that cannot be written, the cache is under TMPDIR", () => {
  using shop = new Workshop();
  const expected = `${shop.path}/tmp/penstock-${Deno.uid()}`;
  for (const home of ["/proc/self", undefined, "relative", shop.write("a-file", "")]) {
    shop.variables.HOME = home;
    assert.equal(dirname(shop.build()), expected);
  }
  assert.equal(Deno.statSync(expected).mode & 0o777, 0o700);
});

Deno.test("code that others could have written is never loaded", () => {
  using shop = new Workshop();
  const path = shop.build();
  const plant = () => Deno.writeTextFileSync(path, "planted");
  const tamperings = [
    [dirname(path), 0o777],
    [dirname(path), 0o770],
    [dirname(dirname(path)), 0o777],
  ];
  for (const [directory, mode] of tamperings) {
    plant();
    Deno.chmodSync(directory, mode);
    assert.notEqual(shop.build(), path);
    assert.equal(shop.answer(), 42);
    Deno.chmodSync(directory, 0o700);
  }
  Deno.chmodSync(path, 0o666);
  assert.equal(shop.answer(), 42);
});

Deno.test({
  name: `root does not use another user's cache${Deno.uid() === 0 ? "" : " (skipped: not root)"}`,
  ignore: Deno.uid() !== 0,
  fn() {
    using home = new Scratch();
    const inHome = () =>
      cacheDirectories((name) => name === "HOME" ? home.path : undefined)
        .some((directory) => directory.startsWith(home.path));
    assert.equal(inHome(), true);
    Deno.chownSync(home.path, 4242, 4242);
    assert.equal(inHome(), false);
  },
});

Deno.test("processes that start together share one build", async () => {
  using shop = new Workshop('case "$*" in *answer.c*) sleep 0.5;; esac');
  const code = `import { buildShim } from ${moduleUrl("build.ts")};
    const variables = ${JSON.stringify(shop.variables)};
    const sourceDirectory = ${JSON.stringify(shop.sourceDirectory)};
    console.log(buildShim({ environment: (name) => variables[name], sourceDirectory }));`;
  const results = await Promise.all([1, 2, 3].map(() => evaluate(code)));
  for (const { stdout, stderr } of results) assert.equal(stdout.trim(), shop.build(), stderr);
  assert.equal(shop.runs.filter((run) => run.includes("answer.c")).length, 1);
});

Deno.test("builds of a month ago are removed, and nothing else is", () => {
  using shop = new Workshop();
  const old = shop.build();
  const other = shop.write(".cache/penstock/notes.txt", "kept");
  for (const path of [old, other]) Deno.utimeSync(path, 0, 0);
  shop.source(`${ANSWER} { return 1; }`);
  shop.build();
  assert.throws(() => Deno.statSync(old), Deno.errors.NotFound);
  assert.equal(Deno.readTextFileSync(other), "kept");
});

Deno.test("PENSTOCK_SANITIZE=1 catches an overrun, and says what it needs", async () => {
  using shop = new Workshop();
  shop.variables.PENSTOCK_SANITIZE = "1";
  shop.source(`#include <stdlib.h>
    ${ANSWER} { char *volatile bytes = calloc(8, 1); return bytes[8]; }`);
  const runtime = (await runProgram(["cc", "-print-file-name=libasan.so"])).stdout.trim();
  const overrun = await evaluate(
    `Deno.dlopen("${shop.build()}", { answer: { parameters: [], result: "i32" } }).symbols.answer()`,
    { LD_PRELOAD: runtime, ASAN_OPTIONS: "detect_leaks=0" },
  );
  assert.match(overrun.stderr, /AddressSanitizer: heap-buffer-overflow/);

  const unprepared = await evaluate(`(await import(${moduleUrl("system.ts")})).system()`, {
    PENSTOCK_SANITIZE: "1",
    LD_PRELOAD: "",
  });
  assert.match(unprepared.stderr, /PENSTOCK_SANITIZE=1 needs LD_PRELOAD/);
});
