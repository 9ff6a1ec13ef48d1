/** The netmap link on a NIC (a veth, through netmap's emulated adapter), a VALE switch and a pipe. */
import assert from "node:assert/strict";
import { Arena } from "../../ffi/arena.ts";
import { cString, system } from "../../ffi/system.ts";
import { LINK_ARENA_BYTES, openLink } from "../../stack/link/open.ts";
import { prepareLink } from "../../stack/link/prepare.ts";
import { Rig } from "../stack/ip/rig.ts";
import { assertSameBytes, dropped, lose, Site } from "../stack/link/site.ts";
import { Random } from "../support/seeded.ts";
import { concat } from "../support/frames.ts";
import { directNetwork, routedNetwork } from "../support/namespaces.ts";
import { runCli, startServer, until } from "../support/server.ts";
import { guestDrives } from "./drives.ts";
import { DEFAULT_LIMITS } from "../../server/options/limits.ts";

const NIOCCTRL = 0xc058_6997n;
const [REGISTER, SET_HEADER] = [1, 6];

Deno.test("a volume on NVMe is served over netmap with HTTPS, also under loss", async () => {
  using site = new Site([0, 1, 4097, 300_000, 2_000_001]);
  const members = guestDrives().map(({ path }) => path);
  for (const words of [["create", ...members, "--force"], ["add", `${members}`, site.directory]]) {
    const { code, stderr } = await runCli(["volume", ...words, "--disk", "nvme"]);
    assert.equal(code, 0, stderr);
  }
  using network = routedNetwork({ queues: 3 });
  // netmap sees frames as a wire carries them, so the router must finish its own.
  network.serverPort.peer.offload("tx off tso off gso off");
  // A veth picks a queue by the sender's own hash, which unlike a NIC's changes after a timeout.
  network.client.sysctl("net.core.txrehash", 0);
  const flags = "--disk nvme --net netmap:eth0 --workers 2 --self-signed".split(" ");
  await using server = await startServer([...members, ...flags], { namespace: network.server });
  assert.equal(server.urls.length, 4);
  await site.check(network.client, server.urls);
  const before = (await server.metrics()).penstock_refetch_bytes_total;
  lose(network, 2);
  await site.check(network.client, server.urls.filter((url) => url.startsWith("https:")));
  assert.ok(network.clientPort.dropped > 0);
  assert.ok((await server.metrics()).penstock_refetch_bytes_total > before);
  assert.equal(await dropped(server, "frame_checksum"), 0);
});

Deno.test("unfinished and merged frames are served, and a large MTU is explained", async () => {
  using site = new Site([300_000]);
  using lan = directNetwork({ mtu: 9001 });
  const start = () => site.serve(lan.server, "--net netmap:eth0");
  await assert.rejects(start(), /MTU of eth0 is 9001.*ip link set eth0 mtu 1500/);
  for (const host of [lan.server, lan.client]) host.ip("link set eth0 mtu 1500");
  // Like a hypervisor, the client leaves its checksums unfinished.
  lan.serverPort.offload("gro on");
  await using server = await start();
  await server.logged(/ethtool -K eth0 gro off/);
  await site.check(lan.client, server.urls);
  assert.equal(await dropped(server, "frame_checksum"), 0);
});

/** An `IpHost` for each worker of a netmap port. */
async function attach(resources, port, address, workers) {
  const options = { net: `netmap:${port}`, address: [address], ports: [80], workers };
  const prepared = resources.use(
    await prepareLink({ ...options, limits: DEFAULT_LIMITS, log: assert.fail }),
  );
  return prepared.plans.map((plan) => {
    const arena = resources.use(new Arena(LINK_ARENA_BYTES + (1 << 17)));
    return new Rig(plan.host, arena, openLink(plan, arena));
  });
}

for (
  const [kind, left, right] of [["VALE", "vale0:a", "vale0:b"], ["pipe", "vale1:p{1", "vale1:p}1"]]
) {
  Deno.test(`each worker's large frames cross a ${kind} link as exact segments`, async () => {
    using resources = new DisposableStack();
    const senders = await attach(resources, left, "10.0.0.1", 2);
    const receivers = await attach(resources, right, "10.0.0.2", 2);
    const settle = (what, condition) =>
      until(
        what,
        () => ([...senders, ...receivers].forEach(({ host }) => host.receive()), condition()),
      );
    const arrived = () => receivers.flatMap(({ segments }) => segments);
    for (const sender of senders) {
      const route = sender.route("10.0.0.2");
      sender.send(route);
      sender.host.flush();
      await settle("the first segment", () => arrived().length === 1);
      // More than a ring holds, in all.
      for (let round = 0; round < 30; round++) {
        for (const { segments } of receivers) segments.length = 0;
        const data = new Random(round).bytes(64_001);
        sender.send(route, { data, segmentBytes: 1448 });
        sender.host.flush();
        await settle("45 segments", () => arrived().length === 45);
        assertSameBytes(concat(...arrived().map(({ bytes }) => bytes.subarray(20))), data, kind);
      }
      for (const { segments } of receivers) segments.length = 0;
    }
  });
}

/** Makes a VALE port that takes virtio-net headers, as a hypervisor would, and keeps it alive. */
function makeOffloadingPort(resources, name) {
  const libc = Deno.dlopen("libc.so.6", {
    open: { parameters: ["buffer", "i32"], result: "i32" },
    ioctl: { parameters: ["i32", "u64", "buffer"], result: "i32" },
  });
  resources.defer(() => libc.close());
  const fd = resources.adopt(libc.symbols.open(cString("/dev/netmap"), 2), system().ps_close);
  const control = (type, body) => {
    // A struct nmreq_header of API version 14.
    const header = new Uint8Array(88);
    header.set([14, 0, type, 0, 0, 0, 0, 0, ...cString(name)]);
    const address = Deno.UnsafePointer.value(Deno.UnsafePointer.of(body));
    new DataView(header.buffer).setBigUint64(80, address, true);
    assert.equal(libc.symbols.ioctl(fd, NIOCCTRL, header), 0);
  };
  const registration = new Uint32Array(14);
  registration[9] = 1; // All rings.
  registration[12] = 0x2000 | 0x4000; // But neither direction, so that they stay free.
  control(REGISTER, registration);
  control(SET_HEADER, Uint32Array.of(12, 0));
}

Deno.test("ports with offload pass a large frame whole", async () => {
  using resources = new DisposableStack();
  for (const name of ["vale4:a", "vale4:b"]) makeOffloadingPort(resources, name);
  const [sender] = await attach(resources, "vale4:a", "10.0.0.1", 1);
  const [receiver] = await attach(resources, "vale4:b", "10.0.0.2", 1);
  const route = sender.route("10.0.0.2");
  for (const length of [0, 1, 1982, 1983, ...Array(40).fill(64_001)]) {
    const data = new Random(length).bytes(length);
    sender.send(route, { data });
    sender.host.flush();
    const { bytes } = await until("the frame", () => {
      for (const { host } of [receiver, sender]) host.receive();
      return receiver.segments.pop();
    });
    assertSameBytes(bytes.subarray(20), data, "the frame");
  }
});

Deno.test("a port whose peer stops reading drops frames, and recovers", async () => {
  using resources = new DisposableStack();
  const [sender] = await attach(resources, "vale2:p{1", "10.0.0.1", 1);
  const [receiver] = await attach(resources, "vale2:p}1", "10.0.0.2", 1);
  const route = sender.route("10.0.0.2");
  const deliver = (flags) =>
    until("a segment", () => {
      sender.send(route, { flags });
      sender.host.flush();
      for (const { host } of [receiver, sender]) host.receive();
      return receiver.segments.splice(0).some(({ bytes }) => bytes[13] === flags);
    });
  await deliver(2);
  for (let i = 0; i < 100; i++) sender.send(route, { data: new Uint8Array(60_000) });
  sender.host.flush();
  assert.ok(sender.drops("link_full") > 0);
  await deliver(1);
});

Deno.test("a netmap port that cannot work is refused with its cause", async () => {
  using resources = new DisposableStack();
  await attach(resources, "vale3:p{1", "10.0.0.1", 1);
  await assert.rejects(attach(resources, "vale3:p{1", "10.0.0.2", 1), /another program/);
  await assert.rejects(
    attach(resources, "vale3:p}1", "10.0.0.2", 2),
    /ring pair each, and it has 1/,
  );
  await assert.rejects(attach(resources, "eth9", "10.0.0.2", 1), /no such port/);
});
