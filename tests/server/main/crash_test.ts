/** Workers that crash, or never start. */
import assert from "node:assert/strict";
import { signUrl } from "../../../mod.ts";
import { Random } from "../../support/seeded.ts";
import { onBothTransports, startServer, until } from "../../support/server.ts";
import { assertSameResources, descriptorsOf, workersOf } from "../../support/process.ts";
import { Scratch } from "../../support/scratch.ts";

const movie = new Random(4).bytes(4_000_000);

function withWorker(url = import.meta.resolve("./faulty_worker.ts")) {
  return {
    denoFlags: ["--preload", import.meta.resolve("./faulty_cli.ts")],
    env: { WORKER_MODULE: url },
    mayCrash: true,
  };
}

/** What a stack holds outside the JavaScript heap. */
function nativeResources(pid) {
  const kinds = descriptorsOf(pid).map((target) => target.replace(/:\[\d+\]/, ""));
  const smaps = Deno.readTextFileSync(`/proc/${pid}/smaps`);
  return {
    // The admin endpoint's connections come and go.
    descriptors: kinds.filter((kind) => kind !== "socket").sort(),
    rings: smaps.match(/io_uring/g)?.length,
    pools: smaps.match(/^VmFlags:.* hg/gm)?.length,
  };
}

onBothTransports("a crashed worker is freed and replaced", async ({ start }) => {
  using files = new Scratch({ "a.mp4": movie });
  await using server = await start([files.path, "--self-signed"], withWorker());
  const before = nativeResources(server.pid);
  const [{ Pid: firstThread }] = workersOf(server.pid);
  const crash = async (method, waitMs) => {
    const download = server.curl("--limit-rate", "2M", `${server.https}/a.mp4`);
    await until("a download", async () => (await server.metrics()).penstock_open_connections > 0);
    assert.notEqual((await server.curl("-X", method, `${server.https}/none`)).code, 0);
    await server.logged(new RegExp(`^Worker 0 was replaced after ${waitMs} ms$`, "m"));
    assert.notEqual((await download).code, 28, "no client is left waiting");
    assertSameResources(nativeResources(server.pid), before);
  };

  await crash("GET", 100);
  assert.match(server.stderr, /^Worker 0 crashed: Error: planted fault 404; at .*faulty_worker/m);
  assert.equal(workersOf(server.pid)[0].Pid, firstThread);
  await crash("POST", 200);
  assert.equal(workersOf(server.pid).length, 1);
  assert.notEqual(workersOf(server.pid)[0].Pid, firstThread);

  const metrics = await server.metrics();
  assert.equal(metrics.penstock_worker_crashes_total, 2);
  assert.equal(metrics.penstock_open_connections, 0);
  assert.equal(metrics.penstock_connections_total, 4, "totals outlive a worker");
  assert.deepEqual((await server.curl(`${server.https}/a.mp4`)).bytes, movie);
  server.signal("SIGTERM");
  assert.equal((await server.exited()).code, 0);
});

Deno.test("it is unready while a worker cannot be replaced, and keeps reloaded keys", async () => {
  const [oldKey, newKey] = ["old-key-of-sixteen", "new-key-of-sixteen"];
  const working = `import "${import.meta.resolve("./faulty_worker.ts")}";`;
  using files = new Scratch({ "videos/a.mp4": "video", "keys": oldKey, "worker.js": working });
  await using server = await startServer(
    [files.at("videos"), "--signing-key-file", files.at("keys")],
    withWorker(`file://${files.at("worker.js")}`),
  );
  const health = async () =>
    (await server.curl("-w%{http_code}", `${server.admin}/healthz`)).stdout;
  const fetchWith = (key, ...flags) =>
    server.curl(...flags, "--fail", signUrl(`${server.http}/a.mp4`, { key }));

  files.write("worker.js", `throw new Error("cannot load");`);
  await fetchWith(oldKey, "-XPOST");
  await server.logged(/^Cannot replace worker 0: .*cannot load/m);
  assert.equal(await health(), "degraded\n503");
  files.write("keys", newKey);
  server.signal("SIGHUP");
  await server.logged(/^Reloaded/m);

  files.write("worker.js", working);
  await server.logged(/^Worker 0 was replaced/m);
  assert.equal(await health(), "ok\n200");
  assert.equal((await fetchWith(newKey)).stdout, "video");
  assert.match((await fetchWith(oldKey)).stderr, /403/);
});

Deno.test("workers that crash at once are replaced ever more slowly", async () => {
  const options = withWorker();
  options.env.EARLY_FAULTS = "3";
  await using server = await startServer([], options);
  await server.logged(/^Worker 0 was replaced after 400 ms/m);
  assert.equal((await server.curl("--fail", `${server.http}/test-pattern.mp4`)).code, 0);
  assert.equal((await server.metrics()).penstock_worker_crashes_total, 3);
});

Deno.test("a worker that outgrows its heap is replaced, and the process lives", async () => {
  await using server = await startServer(["--limit", "heapMemory=64MiB"], withWorker());
  await server.curl("--max-time", "1", "-X", "BREW", server.http);
  await server.logged(/out of memory[^]*^Worker 0 was replaced/m);
  assert.equal((await server.curl("--fail", `${server.http}/test-pattern.mp4`)).code, 0);
});

Deno.test("a worker that cannot start fails the start", async () => {
  using files = new Scratch({ "worker.js": `throw new Error("cannot load");` });
  await assert.rejects(
    startServer([], withWorker(`file://${files.at("worker.js")}`)),
    /^penstock: .*cannot load$/m,
  );
});

Deno.test({
  name: "a worker is replaced after --user has taken effect (needs root)",
  ignore: Deno.uid() !== 0,
  async fn() {
    using files = new Scratch({ "a.mp4": "video" });
    Deno.chmodSync(files.path, 0o755);
    Deno.chmodSync(files.at("a.mp4"), 0o644);
    await using server = await startServer([files.path, "--user", "nobody"], withWorker());
    await server.curl(`${server.http}/none`);
    await server.logged(/^Worker 0 was replaced/m);
    assert.equal((await server.curl(`${server.http}/a.mp4`)).stdout, "video");
  },
});
