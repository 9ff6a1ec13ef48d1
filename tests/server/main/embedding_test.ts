/** `serve` as a library. */
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { shimPath } from "../../../ffi/library.ts";
import { OptionsError, serve, ServeError } from "../../../mod.ts";
import { Namespace, namespaceTest } from "../../support/namespaces.ts";
import { runProgram, until } from "../../support/server.ts";
import { get, LOCAL, textOf } from "../../support/embedded.ts";
import { assertSameResources, descriptorsOf, workersOf } from "../../support/process.ts";
import { Scratch } from "../../support/scratch.ts";

const ROOT = fileURLToPath(new URL("../../../", import.meta.url));

/** Runs `code` as the body of a program that has imported `serve`. */
async function runHost(code, { permissions = ["-A"], ...options } = {}) {
  using files = new Scratch({ "host.js": `import { serve } from "@penstock/penstock";\n${code}` });
  const flags = ["--no-prompt", "--config", `${ROOT}deno.json`, ...permissions];
  return await runProgram([Deno.execPath(), "run", ...flags, files.at("host.js")], options);
}

function residue() {
  const rings = Deno.readTextFileSync("/proc/self/maps").split("\n")
    .filter((line) => line.includes("io_uring")).length;
  return { descriptors: descriptorsOf("self"), workers: workersOf("self"), rings };
}

Deno.test("two servers share a process, and each has its own files and figures", async () => {
  using files = new Scratch({ "a/name.txt": "first", "b/name.txt": "second" });
  await using first = await serve({ ...LOCAL, source: files.at("a") });
  await using second = await serve({ ...LOCAL, source: files.at("b"), selfSigned: true });
  assert.deepEqual(second.urls.map((url) => new URL(url).protocol), ["http:", "https:"]);
  assert.equal(first.adminUrl, null);
  assert.equal((await get(`${first.urls[0]}name.txt`)).text, "first");
  assert.equal((await get(`${second.urls[0]}none.txt`)).status, 404);

  await first.shutdown();
  await first.finished;
  await assert.rejects(get(first.urls[0]), TypeError);
  await assert.rejects(first.reload(), { name: "ServeError", code: "stopped" });
  assert.equal((await get(`${second.urls[0]}name.txt`)).text, "second");
  const { workers, connections, responses, diskReadBytes } = first.stats();
  assert.deepEqual([workers, connections, responses], [0, 1, { 200: 1 }]);
  assert(diskReadBytes >= "first".length);
  await until("the second's count", () => second.stats().responses[200] === 1);
  assert.deepEqual(second.stats().responses, { 200: 1, 404: 1 });
});

Deno.test("serving needs nothing from the host's event loop", async () => {
  using files = new Scratch({ "name.txt": "served" });
  await using server = await serve({ ...LOCAL, source: files.path });
  const args = ["-sS", "--noproxy", "*", "--max-time", "60", `${server.urls[0]}name.txt`];
  assert.equal(textOf(new Deno.Command("curl", { args }).outputSync().stdout), "served");
});

Deno.test("neither disposal nor a failed start leaves anything behind", async (t) => {
  using files = new Scratch({ "videos/a.mp4": "video", "bad.pem": "nonsense", "short.key": "x" });
  using taken = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const everything = {
    ...{ ...LOCAL, source: files.at("videos"), workers: 2, browse: true, selfSigned: true },
    ...{ admin: "127.0.0.1:0", accessLog: files.at("log") },
  };
  const cycle = async (disk) => {
    await using server = await serve({ ...everything, disk });
    assert.equal(workersOf("self").length, 2);
    assert.equal((await get(`${server.urls[0]}a.mp4`)).text, "video");
  };
  // The runtime keeps some descriptors from the first use of each of its own parts.
  await cycle("auto");
  const before = residue();
  assert.deepEqual(before.workers, []);
  await cycle("threads");
  await cycle("auto");
  assertSameResources(residue(), before);

  const failures = [
    ["source", { source: files.at("none") }, /none: No such file/],
    ["network", { port: taken.addr.port, tlsPort: 0 }, /already in use/],
    ["tls", { selfSigned: false, cert: files.at("bad.pem") }, /bad\.pem/],
    ["signing", { signingKeyFile: files.at("short.key") }, /short\.key/],
    ["access-log", { accessLog: files.at("none/log") }, /none\/log: No such file or directory$/],
    ["admin", { admin: `127.0.0.1:${taken.addr.port}` }, /admin endpoint .* already in use/],
    ["user", { user: "no-such-user" }, /no-such-user: there is no such user/],
  ];
  for (const [code, options, message] of failures) {
    await t.step(code, async () => {
      const error = await serve({ ...everything, ...options }).catch((error) => error);
      assert(error instanceof ServeError);
      assert.equal(error.code, code);
      assert.match(error.message, message);
      assertSameResources(residue(), before);
    });
  }
});

Deno.test("a wrong option rejects with its key", async () => {
  const error = await serve({ ...LOCAL, limits: { buffers: 0 } }).catch((error) => error);
  assert(error instanceof OptionsError && error instanceof ServeError);
  assert.deepEqual([error.code, error.key], ["options", "limits.buffers"]);
});

namespaceTest("disposal removes the TAP devices, and lets the process end", async () => {
  using namespace = new Namespace();
  const { code, stdout, stderr } = await runHost(
    `const taps = () => Deno.readTextFileSync("/proc/self/net/dev").split("penstock").length - 1;
    {
      await using first = await serve({ port: 0, workers: 1 });
      await using second = await serve({ port: 0, workers: 2 });
      for (const { urls } of [first, second]) {
        const response = await fetch(urls[0] + "test-pattern.mp4", { method: "HEAD" });
        console.log(new URL(urls[0]).hostname + " " + response.status + " " + taps());
      }
    }
    console.log(String(taps()));`,
    { namespace },
  );
  assert.equal(code, 0, stderr);
  assert.equal(stdout, "127.80.0.2 200 2\n127.80.0.3 200 2\n0\n");
});

Deno.test("the documented permissions are enough, and signals stay the host's", async () => {
  using files = new Scratch({ "name.txt": "served" });
  shimPath();
  const manual = Deno.readTextFileSync(`${ROOT}docs/embedding.md`);
  const permissions = /^deno run (--allow[^`]*?) main\.ts$/m.exec(manual)[1].split(/[\s\\]+/);
  const options = { ...LOCAL, source: files.path, selfSigned: true, browse: true };
  const host = `const server = await serve(${JSON.stringify(options)});
    console.log(await (await fetch(server.urls[0] + "name.txt")).text());
    const libc = Deno.dlopen("libc.so.6", { raise: { parameters: ["i32"], result: "i32" } });
    libc.symbols.raise(15);
    await server.shutdown();`;
  // The test's own request is all that needs the network.
  const run = (flags) => runHost(host, { permissions: [...flags, "--allow-net=127.0.0.1"] });
  const { code, stdout, stderr } = await run(permissions);
  assert.equal(stdout, "served\n", stderr);
  assert.equal(code, 128 + 15, "SIGTERM has its default effect");
  for (const flag of permissions) {
    const refused = await run(permissions.filter((other) => other !== flag));
    assert.match(refused.stderr, new RegExp(`ServeError: .*${flag.split("=")[0]}`));
  }
});

Deno.test("the example hands signed URLs to viewers, and to nobody else", async () => {
  await using app = new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", `${ROOT}examples/signed_urls.ts`],
    env: { ACCESS_TOKEN: "letmein", PORT: "0" },
    stdout: "piped",
    stderr: "null",
  }).spawn();
  let watch;
  for await (const line of app.stdout) if ((watch = /http\S+/.exec(textOf(line))?.[0])) break;
  const ask = (path, token) =>
    get(watch + path, { redirect: "manual", headers: { authorization: `Bearer ${token}` } });

  assert.equal((await ask("test-pattern/index.m3u8", "guess")).status, 401);
  assert.equal((await ask("%00", "letmein")).status, 400);
  const signed = (await ask("test-pattern/index.m3u8", "letmein")).headers.get("location");
  const playlist = (await get(signed)).text;
  const next = playlist.split("\n").find((line) => /^[^#]/.test(line));
  assert.equal((await get(new URL(next, signed))).status, 200);
  assert.equal((await get(new URL("../test-pattern.mp4", signed))).status, 403);
  assert.equal((await get(new URL("/test-pattern/index.m3u8", signed))).status, 403);
  const film = (await ask("test-pattern.mp4", "letmein")).headers.get("location");
  assert.equal((await get(film)).status, 200);
  assert.equal((await get(new URL("test-pattern/index.m3u8", film))).status, 403);
  for (const path of ["/index.m3u8", "%2F/index.m3u8", "%", "test-pattern/"]) {
    assert.equal((await ask(path, "letmein")).status, 400, path);
  }
  app.kill("SIGTERM");
  assert.equal((await app.status).code, 0);
});
