/** What needs Debian's kernel and a server of its own, and so runs only with `--all`. */
import assert from "node:assert/strict";
import { addToVolume, createVolume } from "../../storage/volume/mod.ts";
import { dropped, Site } from "../stack/link/site.ts";
import { directNetwork } from "../support/namespaces.ts";
import { runProgram, startServer } from "../support/server.ts";
import { guestDrives } from "./drives.ts";

Deno.test("NVMe is served under --user, on a VLAN whose NIC inserts no tags", async () => {
  using site = new Site([1, 1_000_001]);
  const { path } = guestDrives()[1];
  await createVolume([path], { force: true });
  await addToVolume([path], site.directory);

  assert.equal((await runProgram(["modprobe", "-a", "veth", "8021q"])).code, 0);
  using lan = directNetwork();
  lan.serverPort.offload("txvlan off");
  for (const [host, address] of [[lan.server, "10.82.0.2/24"], [lan.client, "10.82.0.1/24"]]) {
    host.ip("link add link eth0 name vlan7 up type vlan id 7");
    host.ip(`address add ${address} dev vlan7`);
  }
  const args = [path, "--net", "packet:vlan7", "--user", "65534:65534"];
  await using server = await startServer(args, { namespace: lan.server });
  try {
    await site.check(lan.client, [server.http], "--max-time", "300");
  } finally {
    // Whether the kernel has the fault, and which queue it allows, depend on its version.
    console.log(server.stderr);
  }
  if (Deno.readTextFileSync("/proc/version").includes("Debian 6.1.176-")) {
    await server.logged(/vlan7 refuses frames that it must segment/);
  }
  assert.equal(await dropped(server, "link_full"), 0);
  assert.equal(await dropped(server, "link_error"), 0);
});
