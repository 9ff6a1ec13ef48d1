import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { hasProgram } from "../../tasks/packages.ts";
import { directNetwork, namespaceTest } from "../support/namespaces.ts";
import { furnishHome } from "../support/restricted.ts";
import { runProgram, until } from "../support/server.ts";
import { example, makeNodeKeys } from "./manual.ts";
import { Scratch } from "../support/scratch.ts";

const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));
const unit = example("deployment", "systemd", "ini").replaceAll(
  "/usr/local/bin/deno",
  Deno.execPath(),
);
const present = hasProgram("systemd-analyze");

Deno.test({
  name: `systemd accepts the manual's unit${present ? "" : " (skipped: no systemd-analyze)"}`,
  ignore: !present,
  async fn() {
    using files = new Scratch();
    const complaints = async (text) => {
      const path = files.write("penstock.service", text);
      const { code, stderr } = await runProgram(["systemd-analyze", "verify", path]);
      // It also reads this machine's own units, and may complain of those.
      return { code, lines: stderr.split("\n").filter((line) => line.includes("penstock")) };
    };
    assert.deepEqual(await complaints(unit), { code: 0, lines: [] });
    assert.match((await complaints(unit.replace("Restart=", "Restort="))).lines.join(), /Restort/);
  },
});

namespaceTest("the unit's commands work for a user with only the unit's capabilities", async () => {
  using lan = directNetwork();
  using files = new Scratch();
  const moved = (text) => text.replaceAll("/etc/penstock", files.path);
  const setting = (name) => moved(unit.match(new RegExp(`^${name}=(.*)`, "m"))[1]).split(" ");
  const config = JSON.parse(moved(example("deployment", "A node's configuration", "json")));
  const here = { source: `${CHECKOUT}/sample`, admin: `${lan.hostAddress}:9090` };
  files.write("penstock.json", JSON.stringify({ ...config, ...here }));
  await makeNodeKeys(files.path);
  const env = furnishHome(files.path);
  const uid = 1_800_000_000 + Deno.pid;
  await runProgram(["chown", "-R", "--no-dereference", `${uid}`, files.path]);
  // The checkout and Deno may be in root's home, so the user may also read any file.
  const capabilities = [...setting("AmbientCapabilities"), "CAP_DAC_READ_SEARCH"]
    .map((name) => `+${name.slice(4).toLowerCase()}`).join();
  const user = [
    ...[`--reuid=${uid}`, `--regid=${uid}`, "--clear-groups", "--no-new-privs"],
    ...[`--inh-caps=${capabilities}`, `--ambient-caps=${capabilities}`],
    "--securebits=+no_setuid_fixup",
  ];

  const options = { cwd: CHECKOUT, env };
  await lan.server.run("setpriv", [...user, ...setting("ExecReload")], options);
  const service = lan.server.spawn("setpriv", [...user, ...setting("ExecStart")], options);
  const curl = ["-sk", "--fail", "--noproxy", "*", "--max-time", "30"];
  const video = await until("the service", async () => {
    const url = `https://${lan.hostAddress}/test-pattern.mp4`;
    const { code, stdout } = await lan.client.run("curl", [...curl, url], { check: false });
    return code === 0 && stdout;
  });
  assert.deepEqual(video, Deno.readFileSync(`${here.source}/test-pattern.mp4`));
  service.kill("SIGTERM");
  assert.equal((await service.status).code, 0);
});
