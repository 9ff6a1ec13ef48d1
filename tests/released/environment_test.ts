/** Released environment variables are still read. */
import assert from "node:assert/strict";
import { directNetwork, namespaceTest } from "../support/namespaces.ts";
import { Scratch } from "../support/scratch.ts";
import { runCli, runProgram, startServer, until } from "../support/server.ts";
import { SIGNED_PATH, TUNING_VARIABLES } from "./record.ts";
import { workspace } from "./workspace.ts";

const variables = Object.entries(TUNING_VARIABLES);

Deno.test("a server runs with the released variables", async () => {
  using scratch = await workspace();
  const env = {
    ...Object.fromEntries(variables.map(([name, [good]]) => [name, good])),
    SSLKEYLOGFILE: "secrets.log",
  };
  await using server = await startServer(["videos", "--self-signed"], { env, cwd: scratch.path });
  assert.match((await server.curl(server.https + SIGNED_PATH)).stdout, /^#EXTM3U/);
  await until("the TLS secrets", () => scratch.read("secrets.log"), 5000);
});

for (const [name, [, bad]] of variables) {
  Deno.test(`${name} is still read`, async () => {
    await assert.rejects(async () => {
      const env = { [name]: bad, LD_PRELOAD: "" };
      await using _server = await startServer(["--self-signed"], { env });
    }, new RegExp(name));
  });
}

Deno.test("CC, PENSTOCK_NETMAP_INCLUDE and XDG_CACHE_HOME still steer the build", async () => {
  using scratch = new Scratch();
  const { denoDir } = JSON.parse((await runProgram([Deno.execPath(), "info", "--json"])).stdout);
  const env = {
    CC: scratch.script("cc", `echo "$@" >> ${scratch.path}/calls; exit 1`),
    PENSTOCK_NETMAP_INCLUDE: `${scratch.path}/netmap`,
    XDG_CACHE_HOME: `${scratch.path}/cache`,
    // Deno's own cache would move too.
    DENO_DIR: denoDir,
  };
  await runCli(["volume", "create", `${scratch.path}/a.img`, "--size", "16M"], { env });
  assert.ok(scratch.read("calls").includes(env.PENSTOCK_NETMAP_INCLUDE));
  assert.ok(Deno.statSync(`${env.XDG_CACHE_HOME}/penstock`).isDirectory);
});

namespaceTest("PENSTOCK_FRAMES is still read, on a packet link", async () => {
  using network = directNetwork();
  const start = async (layout) => {
    const options = { namespace: network.server, env: { PENSTOCK_FRAMES: layout } };
    await using _server = await startServer(["--net", "packet:eth0"], options);
  };
  await start("paged");
  await assert.rejects(start("wrong"), /PENSTOCK_FRAMES/);
});
