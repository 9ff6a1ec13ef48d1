/** What the command prints, and its exit statuses. */
import assert from "node:assert/strict";
import { runCli, startServer } from "../support/server.ts";
import { Scratch } from "../support/scratch.ts";

const LOCAL = ["--net", "kernel", "--workers", "1"];

Deno.test("--version is the package's", async () => {
  const { version } = JSON.parse(
    Deno.readTextFileSync(new URL("../../deno.json", import.meta.url)),
  );
  assert.equal((await runCli(["--version"])).stdout, `penstock ${version}\n`);
});

Deno.test("every command has help with examples", async () => {
  const overview = (await runCli(["--help"])).stdout;
  const commands = [...overview.split(/Commands:|Flags:/)[1].matchAll(/^ {2}(\w+)/gm)];
  assert(commands.length >= 4);
  for (const [, command] of commands) {
    const { code, stdout, stderr } = await runCli([command, "--help"]);
    assert.deepEqual([code, stderr], [0, ""]);
    assert.match(stdout, new RegExp(`Examples?:\\n[^]*penstock ${command}`));
  }
});

Deno.test("wrong usage exits with 2 and a failure with 1, each in one line", async () => {
  using files = new Scratch({ "c.json": '{"prot": 1}', "bad.pem": "nonsense" });
  const cases = [
    [[], 2, /No command/],
    [["srve"], 2, /Unknown command srve \(did you mean serve\?\)/],
    [["serve", "--port", "a\nb"], 2, /--port: expected .* See penstock serve --help/],
    [["serve", "--config", files.at("c.json")], 2, /c\.json: prot: .*did you mean port/],
    [["serve", "--config", files.at("none")], 1, /configuration .*none: No such file/],
    [["serve", ...LOCAL, files.at("none")], 1, /none: No such file/],
    [["serve", ...LOCAL, files.path, "--port", "0", "--cert", files.at("bad.pem")], 1, /bad\.pem/],
    [["serve", "--check", "--cert", files.at("bad.pem")], 1, /bad\.pem/],
  ];
  for (const [args, status, message] of cases) {
    const { code, stdout, stderr } = await runCli(args);
    assert.deepEqual([code, stdout], [status, ""], stderr);
    assert.match(stderr, /^penstock: .*\n$/);
    assert.match(stderr, message);
  }
});

Deno.test("a configuration file starts a server, and --check passes beside it", async () => {
  using files = new Scratch({ "videos/a.txt": "served", "c.json": '{"source": "videos",}' });
  await using server = await startServer(["--config", files.at("c.json")]);
  assert.equal((await server.curl(`${server.http}/a.txt`)).stdout, "served");
  const again = [
    "serve",
    ...LOCAL,
    "--config",
    files.at("c.json"),
    "--port",
    new URL(server.http).port,
  ];
  assert.equal((await runCli([...again, "--check"])).code, 0);
  const { code, stderr } = await runCli(again);
  assert.equal(code, 1);
  assert.match(stderr, /^penstock: Cannot listen on 127\.0\.0\.1:\d+: Address already in use\n$/);
});
