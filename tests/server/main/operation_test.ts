/** Signals, draining, privileges and idleness, on the real command. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { X509Certificate } from "node:crypto";
import { allowedCpus } from "../../../ffi/process.ts";
import { signUrl } from "../../../mod.ts";
import { sharedPki } from "../../crypto/pki.ts";
import { Random } from "../../support/seeded.ts";
import { Namespace, namespaceTest } from "../../support/namespaces.ts";
import { onBothTransports, startServer, until } from "../../support/server.ts";
import { threadsOf, workersOf } from "../../support/process.ts";
import { Scratch } from "../../support/scratch.ts";

const pki = sharedPki();
const [oldPair, newPair] = [pki.leaf(["old.example"]), pki.leaf(["new.example"])];
const [OLD_KEY, NEW_KEY] = ["old-key-of-sixteen", "new-key-of-sixteen"];
const movie = new Random(2).bytes(300_000);
/** More than a kernel socket takes before its pacing begins. */
const longMovie = new Random(3).bytes(4_000_000);

function install(files, { cert, key }) {
  files.write("cert.pem", Deno.readFileSync(cert));
  files.write("key.pem", Deno.readFileSync(key));
}

function credentialFlags(files) {
  return [
    ...["--cert", files.at("cert.pem"), "--key", files.at("key.pem")],
    ...["--signing-key-file", files.at("signing")],
  ];
}

async function servedName(server, ...flags) {
  const words = ["openssl", "s_client", "-connect", new URL(server.https).host, ...flags];
  const { stdout } = await server.run(words, { stdin: "null" });
  return new X509Certificate(stdout).subjectAltName;
}

async function statusOf(server, url) {
  return Number((await server.curl("-o/dev/null", "-w%{http_code}", url)).stdout);
}

/** Sends SIGHUP, and gives the line that answers it. */
async function reload(server) {
  const answers = () => server.stderr.match(/^Reload.*\n/gm) ?? [];
  const count = answers().length;
  server.signal("SIGHUP");
  return (await until("the reload", () => answers()[count])).trim();
}

onBothTransports("20 reloads under load fail no request", async ({ start }) => {
  using files = new Scratch({ "videos/a.mp4": movie, "signing": OLD_KEY });
  install(files, oldPair);
  await using server = await start([
    ...[files.at("videos"), ...credentialFlags(files), "--workers", "2"],
    ...["--access-log", files.at("log")],
  ]);
  const url = signUrl(`${server.https}/a.mp4`, { key: OLD_KEY });
  let reloading = true;
  let requests = 0;
  // Each curl makes a new handshake, then reuses its connection.
  const viewer = async () => {
    for (let rounds = 0; reloading && rounds < 2000; rounds++) {
      const { bytes, stderr } = await server.curl("--fail", url, url, url);
      assert.equal(stderr, "");
      assert(Buffer.concat([movie, movie, movie]).equals(bytes));
      requests += 3;
    }
  };
  const operator = async () => {
    for (let round = 1; round <= 20; round++) {
      install(files, round % 2 === 0 ? newPair : oldPair);
      files.write("signing", `another-key-in-round-${round}\n${OLD_KEY}\n`);
      Deno.renameSync(files.at("log"), files.at(`log.${round}`));
      const before = requests;
      assert.equal(await reload(server), "Reloaded");
      await until("more requests", () => requests > before);
    }
  };
  await Promise.all([viewer(), viewer(), viewer(), operator().finally(() => reloading = false)]);
  for (let i = 0; i < 4; i++) assert.equal(await servedName(server), "DNS:new.example");

  server.signal("SIGTERM");
  assert.equal((await server.exited()).code, 0);
  const logs = ["log", ...Array.from({ length: 20 }, (_, i) => `log.${i + 1}`)].map((name) =>
    files.read(name)
  );
  assert.equal(logs.join("").match(/" 200 300000 "/g).length, requests, "no line is lost");
});

Deno.test("a reload takes all of the new keys or none", async () => {
  using files = new Scratch({ "videos/a.mp4": movie, "signing": OLD_KEY });
  install(files, oldPair);
  await using server = await startServer([files.at("videos"), ...credentialFlags(files)]);
  const state = async () => [
    await servedName(server),
    await statusOf(server, signUrl(`${server.https}/a.mp4`, { key: OLD_KEY })),
    await statusOf(server, signUrl(`${server.https}/a.mp4`, { key: NEW_KEY })),
  ];

  install(files, { cert: newPair.cert, key: oldPair.key });
  files.write("signing", NEW_KEY);
  assert.match(await reload(server), /^Reload failed.*key\.pem/);
  assert.deepEqual(await state(), ["DNS:old.example", 200, 403]);

  install(files, newPair);
  files.write("signing", "");
  assert.match(await reload(server), /^Reload failed.*signing/);
  assert.deepEqual(await state(), ["DNS:old.example", 200, 403]);

  files.write("signing", NEW_KEY);
  assert.equal(await reload(server), "Reloaded");
  assert.deepEqual(await state(), ["DNS:new.example", 403, 200]);
});

Deno.test("each certificate goes with the key in the same place", async () => {
  const flags = [oldPair, newPair].flatMap(({ cert, key }) => ["--cert", cert, "--key", key]);
  await using server = await startServer(flags);
  assert.equal(await servedName(server, "-servername", "new.example"), "DNS:new.example");
  assert.equal(await servedName(server, "-servername", "other.example"), "DNS:old.example");
});

/** Starts a server that takes `seconds` to send the movie, and one download of it. */
async function slowDownload(start, files, seconds, flags = []) {
  const rate = ["--rate-cap", `${Math.round(longMovie.length / seconds)}B/s`, "--rate-burst", "0"];
  const server = await start([files.path, "--self-signed", ...rate, ...flags]);
  const download = server.curl(`${server.https}/a.mp4`);
  await until("the download", async () => (await server.metrics()).penstock_disk_reads_total > 0);
  return { server, download, [Symbol.asyncDispose]: () => server[Symbol.asyncDispose]() };
}

onBothTransports("SIGTERM lets a download finish", async ({ start }) => {
  using files = new Scratch({ "a.mp4": longMovie });
  await using slow = await slowDownload(start, files, 1);
  slow.server.signal("SIGTERM");
  assert.deepEqual((await slow.download).bytes, longMovie);
  assert.equal((await slow.server.exited()).code, 0);
  assert.doesNotMatch(slow.server.stderr, /Resetting/);
});

onBothTransports("a drain is unready and refuses, until a second signal", async ({ start }) => {
  using files = new Scratch({ "a.mp4": longMovie });
  await using slow = await slowDownload(start, files, 200, ["--drain-timeout", "10m"]);
  const { server } = slow;
  assert.equal(await statusOf(server, `${server.admin}/healthz`), 200);
  server.signal("SIGTERM");
  await server.logged(/^Draining/m);
  const health = await server.curl("-w%{http_code}", `${server.admin}/healthz`);
  assert.equal(health.stdout, "draining\n503");
  await until("a refusal", async () => (await server.curl("-I", server.http)).code === 7);
  server.signal("SIGINT");
  assert.equal((await server.exited()).code, 0);
  assert.equal((await slow.download).code, 56, "the client hears of the reset");
});

Deno.test("a drain ends at its deadline, and logs the response that it cut short", async () => {
  using files = new Scratch({ "a.mp4": longMovie });
  const flags = ["--drain-timeout", "400ms", "--access-log", "-"];
  await using slow = await slowDownload(startServer, files, 200, flags);
  slow.server.signal("SIGTERM");
  assert.equal((await slow.server.exited()).code, 0);
  assert.match(slow.server.stderr, /^Resetting 1 unfinished connection$/m);
  assert(
    Number(/"GET \/a.mp4 HTTP\/1.1" 200 (\d+)/.exec(slow.server.stderr)[1]) < longMovie.length,
  );
  assert.notEqual((await slow.download).code, 0);
});

Deno.test("during the drain delay it is unready but still serves", async () => {
  await using server = await startServer(["--drain-delay", "10m"]);
  server.signal("SIGTERM");
  await server.logged(/^Draining/m);
  assert.equal(await statusOf(server, `${server.admin}/healthz`), 503);
  assert.equal(await statusOf(server, `${server.http}/test-pattern.mp4`), 200);
});

namespaceTest("--user holds on every thread, with a TAP and a low port open", async () => {
  using namespace = new Namespace();
  using files = new Scratch({ "a.mp4": movie, "secret.mp4": movie });
  Deno.chmodSync(files.path, 0o755);
  Deno.chmodSync(files.at("a.mp4"), 0o644);
  Deno.chmodSync(files.at("secret.mp4"), 0o600);
  await using server = await startServer(
    [
      files.path,
      "--net",
      "tap",
      "--tls-port",
      "443",
      "--self-signed",
      "--user",
      "nobody",
      "--access-log",
      files.at("log"),
    ],
    { namespace },
  );
  assert.deepEqual((await server.curl(`${server.https}/a.mp4`)).bytes, movie);
  assert.equal(await statusOf(server, `${server.https}/secret.mp4`), 403);
  assert.equal(await reload(server), "Reloaded");
  for (const { Name, Uid, Gid, Groups, CapPrm } of threadsOf(server.pid)) {
    assert.doesNotMatch(`${Uid} ${Gid} ${Groups}`, /\b0\b/, Name);
    assert.match(CapPrm, /^0+$/, Name);
  }
  server.signal("SIGTERM");
  assert.equal((await server.exited()).code, 0);
});

Deno.test("pinned workers take the allowed CPUs in turn", async () => {
  await using server = await startServer(["--workers", "3", "--pin-workers"]);
  const cpus = allowedCpus();
  assert.deepEqual(
    workersOf(server.pid).map(({ Name, Cpus_allowed_list }) => `${Name} ${Cpus_allowed_list}`)
      .sort(),
    [0, 1, 2].map((index) => `penstock-${index} ${cpus[index % cpus.length]}`),
  );
});

onBothTransports("an idle worker sleeps", async ({ start }) => {
  await using server = await start(["--self-signed"]);
  const wakings = () => {
    const [worker] = workersOf(server.pid);
    return Number(worker.voluntary_ctxt_switches) + Number(worker.nonvoluntary_ctxt_switches);
  };
  await until("half a second asleep", async () => {
    const before = wakings();
    await new Promise((resolve) => setTimeout(resolve, 500));
    return wakings() === before && workersOf(server.pid)[0].State.startsWith("S");
  }, 10_000);
});
