/** Devices that bound large frames, refuse them, or do not suit netmap. */
import assert from "node:assert/strict";
import { Toolchain } from "../../../ffi/toolchain.ts";
import { checkNetmapMtu } from "../../../stack/link/netmap_checks.ts";
import { directNetwork, namespaceTest } from "../../support/namespaces.ts";
import { startServer, until } from "../../support/server.ts";
import { dropped, Site } from "./site.ts";

const MSS = 1448;

namespaceTest("frames fit the device's limits, also when they change", async () => {
  using site = new Site([2_000_001]);
  using lan = directNetwork();
  lan.server.ip("link set eth0 gso_max_segs 16");
  await using server = await site.serve(lan.server, "--net packet:eth0");
  const urls = server.urls.filter((url) => url.startsWith("http:"));
  // The kernel cuts a frame that passes a limit, so the client would see only single segments.
  lan.client.nft(
    "table netdev sizes { set seen { typeof meta length; flags dynamic; size 65535; }; " +
      'chain arriving { type filter hook ingress device "eth0" priority 0; ' +
      "meta l4proto tcp add @seen { meta length }; }; }",
  );
  async function largestFrame() {
    lan.client.nft("flush set netdev sizes seen");
    await site.check(lan.client, urls);
    const [, sizes] = lan.client.nft("list set netdev sizes seen").match(/elements = {([^}]*)}/);
    return Math.max(...sizes.split(",").map(Number));
  }
  const fills = (bytes, most) => bytes < most && bytes > most - 2 * MSS;
  const first = await largestFrame();
  assert.ok(fills(first, 17 * MSS), `${first} bytes`);
  for (const bytes of [9000, 40_000]) {
    lan.server.ip(`link set eth0 gso_max_segs 65535 gso_max_size ${bytes}`);
    await until(`frames of nearly ${bytes} bytes`, async () => fills(await largestFrame(), bytes));
  }
});

namespaceTest("a device's errors are named, and the shim segments if it cannot", async () => {
  using site = new Site([1, 4097, 1_000_001]);
  using lan = directNetwork();
  const library = `${site.root}/refuse.so`;
  const source = `${import.meta.dirname}/refuse_large_frames.c`;
  assert.equal(new Toolchain().run(["-shared", "-fPIC", "-o", library, source]), null);
  const broken = `${site.root}/broken`;
  const preload = `LD_PRELOAD=${Deno.env.get("LD_PRELOAD") ?? ""} ${library}`;
  await using server = await startServer(
    [site.directory, "--self-signed", "--net", "packet:eth0"],
    { namespace: lan.server, prefix: ["env", preload, `BROKEN=${broken}`] },
  );
  await site.check(lan.client, server.urls);
  await server.logged(/eth0 refuses frames that it must segment \(Cannot allocate memory\)/);
  assert.equal(await dropped(server, "link_error"), 0);

  Deno.writeTextFileSync(broken, "");
  const waiting = site.check(lan.client, [server.http]);
  await server.logged(/Cannot send on eth0: Input\/output error/);
  Deno.removeSync(broken);
  await waiting;
  assert.ok(await dropped(server, "link_error") > 0);
  assert.equal(await dropped(server, "link_full"), 0);
});

namespaceTest("for netmap, the command that stops a NIC's merging is named", async () => {
  using lan = directNetwork();
  const module = import.meta.resolve("../../../stack/link/netmap_checks.ts");
  const script = `import { checkNetmapOffloads as check } from "${module}";
    const found = check("eth0");
    const [program, ...args] = found.remedy.split(" ");
    new Deno.Command(program, { args }).outputSync();
    console.log(JSON.stringify([found.remedy, check("eth0"), check("absent0")]));`;
  lan.serverPort.offload("gro on");
  const { text } = await lan.server.run(Deno.execPath(), ["eval", script]);
  assert.deepEqual(JSON.parse(text), ["ethtool -K eth0 gro off", null, null]);
});

Deno.test("for netmap, an MTU above its buffers gets both remedies", () => {
  const { detail, remedy } = checkNetmapMtu("eth0", 9001, 2048);
  assert.match(detail, /MTU of eth0 is 9001.*2048/);
  assert.match(remedy, /^ip link set eth0 mtu 1500 .* echo 9216 > .*buf_size$/);
  assert.equal(checkNetmapMtu("eth0", 9001, 9216), null);
});
