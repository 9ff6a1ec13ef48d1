import assert from "node:assert/strict";
import { toolPath } from "../../../tasks/packages.ts";
import { directNetwork, Namespace, namespaceTest } from "../../support/namespaces.ts";
import { asOrdinaryUser, withoutIoUring } from "../../support/restricted.ts";
import { CLI, runCli, runProgram } from "../../support/server.ts";
import { Scratch } from "../../support/scratch.ts";

/** Gives the findings by topic, and `code`. */
async function doctor(args = [], { prefix = [], ...options } = {}) {
  const words = [...prefix, Deno.execPath(), "run", "-A", CLI, "doctor", "--json", ...args];
  const { code, stdout, stderr } = await runProgram(words, options);
  assert.notEqual(stdout, "", stderr);
  return { code, ...Object.fromEntries(JSON.parse(stdout).map((found) => [found.topic, found])) };
}

Deno.test("with no compiler it reports all the same, with the install command", async () => {
  const { code, stdout } = await runCli(["doctor"], { env: { CC: "absent-cc" } });
  assert.equal(code, 1);
  assert.match(stdout, /^FAULT +Shim +.*without a C compiler.*\n +\$ .* gcc/m);
  for (const topic of ["Vector AES", "TAP", "netmap", "Offloads", "io_uring", "O_DIRECT", "NVMe"]) {
    assert.match(stdout, new RegExp(`^\\S+ +${topic} `, "m"));
  }
});

Deno.test("an ordinary user can serve, and is told how to get the rest", async () => {
  using user = asOrdinaryUser();
  const found = await doctor([], user);
  assert.equal(found.code, 0);
  assert.match(found.TAP.remedy, /^sudo penstock serve --net tap/);
  assert.match(found["Packet sockets"].detail, /needs CAP_NET_RAW/);
  assert.match(found["Locked memory"].detail, /^64 KiB/);
  assert.match(found["Locked memory"].remedy, /^sudo prlimit .*--memlock=unlimited/);
});

Deno.test("a seccomp filter on io_uring is named", async () => {
  using filter = withoutIoUring();
  const found = await doctor([], filter);
  assert.equal(found.code, 0);
  assert.equal(found.io_uring.status, "lack");
  assert.match(found.io_uring.detail, /seccomp.*--disk threads/);
});

Deno.test("a source that is not there is a fault", async () => {
  using directory = new Scratch();
  const found = await doctor([`${directory.path}/absent`]);
  assert.equal(found.code, 1);
  assert.match(found.O_DIRECT.detail, /absent: No such file or directory$/);
});

namespaceTest("a file system that refuses O_DIRECT is found by a real read", async () => {
  using directory = new Scratch();
  const script = `mount -t ramfs none "$0"; mkdir "$0/show"; echo x >"$0/show/1.ts"; exec "$@"`;
  const prefix = ["unshare", "--mount", "sh", "-ec", script, directory.path];
  const found = await doctor([directory.path], { prefix });
  assert.deepEqual([found.code, found.O_DIRECT.status], [0, "lack"]);
});

namespaceTest("the command that it gives for offloads mends them", async () => {
  using lan = directNetwork();
  lan.serverPort.offload("tx off");
  const offloads = async () => (await doctor([], { namespace: lan.server }))["Offloads of eth0"];
  const before = await offloads();
  assert.equal(before.status, "lack");
  await lan.server.run("sh", ["-c", before.remedy]);
  assert.equal((await offloads()).status, "ok");
});

namespaceTest("it makes no TAP and no packet socket", async () => {
  using namespace = new Namespace();
  using directory = new Scratch();
  const prefix = [
    "strace",
    "-f",
    "-e",
    "trace=socket,ioctl,openat",
    "-o",
    `${directory.path}/calls`,
  ];
  const found = await doctor([], { namespace, prefix, env: { PATH: toolPath() } });
  assert.equal(found["Packet sockets"].status, "ok");
  assert.match(directory.read("calls"), /\/dev\/net\/tun/);
  assert.doesNotMatch(directory.read("calls"), /TUNSETIFF|AF_PACKET/);
});
