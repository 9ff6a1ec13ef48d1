/** The server's keys, configuration and logs lie in the directory that it serves. */
import assert from "node:assert/strict";
import { serve, signUrl } from "../../../mod.ts";
import { checkOptions } from "../../../server/main/serve.ts";
import { Namespace, namespaceTest } from "../../support/namespaces.ts";
import { descriptorsOf } from "../../support/process.ts";
import { Scratch } from "../../support/scratch.ts";
import { runProgram, startServer, until } from "../../support/server.ts";

const KEY = "k".repeat(32);
const LOCAL = { net: "kernel", port: 0, workers: 1 };

namespaceTest("the server's own files are never served or listed", async (t) => {
  using namespace = new Namespace();
  using files = new Scratch({
    "film.mp4": "film",
    "keys": KEY,
    "keys-of-the-city.mp4": "film",
    "tickets": "t".repeat(32),
    "access.log.2.gz": "from an earlier run",
    "c.json": '{"source": ".", "signingKeyFile": "keys", "ticketKeyFile": "tickets"}',
  });
  const { at } = files;
  await runProgram([
    ...["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test"],
    ...["-keyout", at("key.pem"), "-out", at("chain.pem")],
  ]);
  await using server = await startServer([
    ...["--config", "c.json", "--cert", "chain.pem", "--key", "key.pem", "--browse"],
    ...["--access-log", "access.log", "--key-log-file", "tls.log", "--pcap", "frames.pcap"],
    ...["--net", "tap", "--limit", "idleFileTimeout=1s"],
  ], { namespace, cwd: files.path });
  const root = signUrl(`${server.http}/`, { key: KEY });
  const own = [
    ...["keys", "tickets", "c.json", "key.pem", "chain.pem"],
    ...["access.log", "tls.log", "frames.pcap"],
  ];

  async function expect(status, names) {
    const requests = names.flatMap((name) => ["-o", "/dev/null", root + name]);
    const { stdout } = await server.curl("-w", "%{http_code} ", ...requests);
    const found = stdout.trim().split(" ").map((code, index) => `${names[index]} ${code}`);
    assert.deepEqual(found, names.map((name) => `${name} ${status}`));
  }

  const link = (prefix) =>
    own.flatMap((name) => {
      const [soft, hard] = ["soft", "hard"].map((kind) => `${prefix}-${kind}-${name}.mp4`);
      Deno.symlinkSync(name, at(soft));
      Deno.linkSync(at(name), at(hard));
      return [soft, hard];
    });

  const hidden = [...own, "access.log.2.gz", "%6bey.pem", "loop/key.pem"];
  await t.step("by name or link", async () => {
    Deno.symlinkSync(".", at("loop"));
    hidden.push(...link("first"));
    await expect(404, hidden);
    await expect(200, ["film.mp4", "keys-of-the-city.mp4", "loop/film.mp4"]);
    assert.match(server.stderr, /holds the signing key keys, .* the key key\.pem/);
  });

  await t.step("once replaced, before and after a reload", async () => {
    for (const name of own) {
      Deno.copyFileSync(at(name), at("next"));
      Deno.renameSync(at(name), at(`former-${name}`));
      Deno.renameSync(at("next"), at(name));
      hidden.push(`former-${name}`);
    }
    hidden.unshift(...link("second"));
    await expect(404, hidden);
    server.signal("SIGHUP");
    await server.logged(/^Reloaded/m);
    await expect(404, hidden);
  });

  await t.step("in the list of videos", async () => {
    const { videos } = JSON.parse((await server.curl(`${root}.penstock/videos.json`)).stdout);
    assert.deepEqual(videos.map(({ name }) => name), ["film.mp4", "keys-of-the-city.mp4"]);
  });

  await t.step("a deleted one gives up its space, and its inode to any new file", async () => {
    for (const name of ["former-keys", "first-hard-keys.mp4"]) Deno.removeSync(at(name));
    const isHeld = (path) => /keys(\.mp4)? \(deleted\)$/.test(path);
    await until("the old key to be let go", () => !descriptorsOf(server.pid).some(isHeld));
    files.write("new.mp4", "film");
    await expect(200, ["new.mp4"]);
  });
});

Deno.test("a link from the served directory to a log outside it gives nothing", async () => {
  using files = new Scratch({ "videos/film.mp4": "film", "access.log": "" });
  Deno.linkSync(files.at("access.log"), files.at("videos/log.txt"));
  const options = { source: files.at("videos"), accessLog: files.at("access.log") };
  await using server = await serve({ ...options, ...LOCAL, log() {} });
  const status = async (name) => (await fetch(server.urls[0] + name, { method: "HEAD" })).status;
  assert.deepEqual([await status("log.txt"), await status("film.mp4")], [404, 200]);
});

Deno.test("a signing key that is undefined draws a warning that names it", async () => {
  const lines = [];
  await using _server = await serve({ ...LOCAL, signingKey: undefined, log: (l) => lines.push(l) });
  assert.match(lines[0], /^signingKey is undefined.* every file is open/);
});

Deno.test("a file of keys that never ends is refused at 1 MiB", async () => {
  const endless = "/dev/zero";
  for (
    const options of [
      { signingKeyFile: endless },
      { selfSigned: true, ticketKeyFile: endless },
      { cert: endless },
    ]
  ) await assert.rejects(checkOptions(options), /\/dev\/zero: it is larger than 1 MiB/);
});
