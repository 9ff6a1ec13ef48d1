/** What the command says and does when an operator is nearly right. */
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { Namespace, namespaceTest } from "../support/namespaces.ts";
import { Scratch } from "../support/scratch.ts";
import { runCli, runProgram, startServer, until } from "../support/server.ts";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const LOCAL = ["--net", "kernel", "--port", "0", "--workers", "1"];

Deno.test("a file in place of a directory draws advice", async () => {
  using files = new Scratch({ "films/a.mp4": "film", "penstock.json": "{}" });
  for (
    const [source, advice] of [
      ["films/a.mp4", /give its directory: films\n$/],
      ["penstock.json", /use --config penstock\.json\n$/],
    ]
  ) {
    const { code, stderr } = await runCli(["serve", source, ...LOCAL], { cwd: files.path });
    assert.equal(code, 1);
    assert.match(stderr, advice);
  }
});

Deno.test("--check names a source, user and interface that do not exist", async () => {
  const { stdout, stderr } = await runCli(
    ["serve", "--check", `${ROOT},/no/disk`, "--user", "no-one", "--net", "packet:none0"],
  );
  assert.match(stdout, /a start on this machine would fail/);
  assert.match(stderr, /^.* \/no\/disk: No such.*\n.* no-one: .*\n.*none0: .* only .*\blo\b.*\n$/);
});

Deno.test("a reload names the keys that it did not apply", async () => {
  using files = new Scratch({ "c.json": '{"gzip": true, "browse": true, "workers": 2}' });
  await using server = await startServer(["--config", files.at("c.json")]);
  files.write("c.json", '{"browse": true, "workers": 3, "limits": {"ranges": 2}}');
  server.signal("SIGHUP");
  await server.logged(/not applied until a restart: gzip, limits\.ranges\nReloaded/);
  files.write("c.json", '{"prot": 1}');
  server.signal("SIGHUP");
  await server.logged(/a restart would fail: .*prot.*\nReloaded/);
});

Deno.test("the start task takes a certificate, and ends with the npx that ran it", async () => {
  using files = new Scratch();
  const [cert, key] = [files.at("c.pem"), files.at("k.pem")];
  await runProgram([
    ...["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test"],
    ...["-keyout", key, "-out", cert],
  ]);
  // Like the real one, it dies of the signal without passing it on. It needs no registry.
  const npx = files.script("npx", '"$@"\nexit $?');
  const launcher = new Deno.Command(npx, {
    args: [Deno.execPath(), "task", "start", "--cert", cert, "--key", key, ...LOCAL],
    cwd: ROOT,
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  let output = "";
  let open = 2;
  for (const stream of [launcher.stdout, launcher.stderr]) {
    stream.pipeThrough(new TextDecoderStream())
      .pipeTo(new WritableStream({ write: (text) => void (output += text) })).then(() => open--);
  }
  await until("HTTPS", () => open === 0 || output.includes("Listening on https:"));
  assert.match(output, /Listening on https:/);
  launcher.kill("SIGTERM");
  await launcher.status;
  await until("the server to end", () => open === 0);
  assert.match(output, /Draining/);
});

namespaceTest("healthy HTTPS requests count no drop", async () => {
  using namespace = new Namespace();
  await using server = await startServer(["--self-signed", "--net", "tap"], { namespace });
  const curl = `curl -sSfk --noproxy '*' -o /dev/null ${server.https}/test-pattern/index.m3u8`;
  const { code } = await server.run([
    "sh",
    "-ec",
    `for i in $(seq 10); do ${curl}; ${curl} -H 'Connection: close'; done`,
  ]);
  assert.equal(code, 0);
  const drops = Object.entries(await server.metrics())
    .filter(([name, count]) => name.startsWith("penstock_drops_total") && count > 0);
  assert.deepEqual(drops, []);
});
