/** `doctor`, given a configuration. */
import assert from "node:assert/strict";
import { examineConfigured } from "../../../server/doctor/configured.ts";
import { settingsOf } from "../../../server/options/settings.ts";
import { directNetwork, namespaceTest } from "../../support/namespaces.ts";
import { Scratch } from "../../support/scratch.ts";
import { CLI, runProgram } from "../../support/server.ts";

/** Gives `code`, and as `text` a line for each finding: `status topic: detail $ remedy`. */
async function doctor(args, { prefix = [], ...options } = {}) {
  const words = [...prefix, Deno.execPath(), "run", "-A", CLI, "doctor", "--json", ...args];
  const { code, stdout, stderr } = await runProgram(words, options);
  assert.notEqual(stdout, "", stderr);
  return { code, text: lines(JSON.parse(stdout)) };
}

function lines(findings) {
  return findings.map(({ status, topic, detail, remedy }) =>
    `${status} ${topic}: ${detail}${remedy ? ` $ ${remedy}` : ""}`
  ).join("\n");
}

/** Makes key.pem, and leaf.pem, whose issuer is in no file that is served. */
async function issueLeaf(cwd) {
  const request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
  const script = `${request} -subj /CN=issuer -keyout ca.key -out ca.pem
    ${request} -subj /CN=leaf -keyout key.pem -out leaf.pem -CA ca.pem -CAkey ca.key`;
  const { code, stderr } = await runProgram(["sh", "-ec", script], { cwd });
  assert.equal(code, 0, stderr);
}

namespaceTest("what a start would warn of is found, and nothing is changed", async () => {
  using lan = directNetwork();
  using directory = new Scratch();
  const { path } = directory;
  await issueLeaf(path);
  Deno.chmodSync(path, 0o755);
  Deno.mkdirSync(`${path}/far`);
  const config = { source: ".", net: "packet:eth0", cert: "leaf.pem", key: "key.pem" };
  const rest = { user: "nobody", accessLog: "access.log", keyLogFile: "keys.log" };
  Deno.writeTextFileSync(`${path}/penstock.json`, JSON.stringify({ ...config, ...rest }));
  lan.server.nft("table ip filter { chain in { type filter hook input priority 0; drop; }; }");
  // Nothing ever answers this mount, so a look inside it would not return.
  const mount = `exec 9<>/dev/fuse; mount -i -t fuse -o fd=9,rootmode=40000,user_id=0,group_id=0 \
    dead "$0/far"; exec "$@"`;
  const prefix = ["unshare", "--mount", "sh", "-ec", mount, path];
  const state = () => [lan.server.nft("list ruleset"), [...Deno.readDirSync(path)].length];
  const before = state();
  const args = ["--config", `${path}/penstock.json`];
  const { code, text } = await doctor(args, { namespace: lan.server, prefix });
  assert.match(text, /^ok Network: eth0, sharing 10.80.0.2, fd80::2$/m);
  assert.match(text, /^lack Firewall: .*\(ip filter in\) do not apply/m);
  assert.match(text, /^lack Mounts: .*\/far \(fuse\)/m);
  assert.match(text, /^lack Own files: .*the key key.pem/m);
  assert.match(text, /^lack Credentials: .*leaf.pem has no intermediate/m);
  assert.match(text, /^ok User: it becomes user 65534/m);
  assert.equal(code, 0, text);
  assert.deepEqual(state(), before);
}, { skip: hasFuse() ? null : "there is no /dev/fuse" });

function hasFuse() {
  return Deno.readDirSync("/dev").some(({ name }) => name === "fuse");
}

namespaceTest("a missing interface, source, user and capability are each a fault", async () => {
  using lan = directNetwork();
  const prefix = ["setpriv", "--bounding-set=-net_raw,-net_admin"];
  const args = ["/no/films", "--net", "packet:eth9", "--user", "no-such-user"];
  const { code, text } = await doctor(args, { namespace: lan.server, prefix });
  assert.match(text, /^fault Link: .*needs CAP_NET_RAW and CAP_NET_ADMIN/m);
  assert.match(text, /^fault Network: .*eth9: there is no such interface/m);
  assert.match(text, /^fault User: .*no such user/m);
  assert.match(text, /^fault Source: .*\/no\/films: No such file/m);
  assert.equal(code, 1);
});

namespaceTest("netmap's offloads and MTU are found, and a source closed to the user", async () => {
  using lan = directNetwork({ mtu: 9001 });
  using directory = new Scratch();
  Deno.chmodSync(directory.path, 0o700);
  lan.serverPort.offload("gro on");
  const args = [directory.path, "--net", "netmap:eth0", "--user", "nobody"];
  const { text } = await doctor(args, { namespace: lan.server });
  assert.match(text, /^lack Network: .* \$ ethtool -K eth0 gro off/m);
  assert.match(text, /^lack Network: the MTU of eth0 is 9001.* \$ ip link set eth0 mtu 1500/m);
  assert.match(text, /^fault User: nobody may not search/m);
});

Deno.test("a port in use, and a disk queue that the source cannot have, are found", async () => {
  using directory = new Scratch();
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const options = { source: directory.path, net: "kernel", port: listener.addr.port, disk: "nvme" };
  const text = lines(await examineConfigured(settingsOf(options)));
  assert.match(text, /^lack Network: .*Address already in use/m);
  assert.match(text, /^fault Source: .*nvme/im);
});
