import assert from "node:assert/strict";
import { CHECKSUM_TRUSTED } from "../../../stack/ip/link.ts";
import { Random } from "../../support/seeded.ts";
import { parseAddress } from "../../../stack/wire/address.ts";
import { fold } from "../../../stack/wire/checksum.ts";
import * as frames from "../../support/frames.ts";
import { CONFIG, FAMILIES, Rig, tcpSegment, testBothVersions } from "./rig.ts";

const { concat, icmpFrame, ipFrame, tcpFrame } = frames;
const [v4, v6] = FAMILIES;
const echoType = (family) => family === v4 ? 8 : 128;

testBothVersions("a segment reaches TCP without the frame's padding", ({ us, far }) => {
  const rig = new Rig();
  const frame = tcpFrame(far, us, tcpSegment({ data: [7] }), 3);
  const segment = frame.slice(-21);
  assert.equal(rig.receive(concat(frame, [9, 9, 9, 9, 9])), null);
  assert.deepEqual(rig.segments, [{ ...rig.pair(far.address), ecn: 3, bytes: segment }]);
});

testBothVersions("a wrong TCP checksum passes only if the device vouches", ({ us, near }) => {
  const rig = new Rig();
  const frame = tcpFrame(near, us, tcpSegment({ data: new Uint8Array(40_001) }));
  assert.equal(rig.receive(frame), null);
  frame[frame.length - 1] ^= 1;
  assert.equal(rig.receive(frame), "frame_checksum");
  assert.equal(rig.receive(frame, CHECKSUM_TRUSTED), null);
  assert.equal(rig.segments.length, 2);
});

testBothVersions("an unfinished checksum passes only where the link says so", ({ us, near }) => {
  const segment = tcpSegment({ data: [1, 2, 3] });
  const frame = tcpFrame(near, us, segment);
  const pseudoSum = parseAddress(near.address).sum + parseAddress(us.address).sum + 6 + 23;
  const field = frame.length - segment.length + 16;
  frame.set(frames.u16(fold(pseudoSum)), field);
  assert.equal(new Rig().receive(frame), "frame_checksum");
  const rig = new Rig({ takesUnfinishedChecksums: true });
  assert.equal(rig.receive(frame), null);
  frame[field] ^= 1;
  assert.equal(rig.receive(frame), "frame_checksum");
  assert.equal(rig.segments.length, 1);
});

testBothVersions("every truncation of a frame is malformed", ({ us, near }) => {
  const rig = new Rig();
  const frame = tcpFrame(near, us, tcpSegment());
  for (let length = 0; length < frame.length; length++) {
    assert.equal(rig.receive(frame.subarray(0, length), CHECKSUM_TRUSTED), "frame_malformed");
  }
});

testBothVersions("frames for others are left alone", ({ us, near, far }) => {
  const rig = new Rig();
  const others = [
    { ...us, mac: "02:00:00:00:00:99" },
    { ...us, mac: frames.BROADCAST },
    { ...us, address: far.address },
  ];
  for (const to of others) {
    assert.equal(rig.receive(tcpFrame(near, to, tcpSegment())), "frame_not_ours");
  }
  assert.equal(rig.receive(ipFrame(near, us, 17, new Uint8Array(8))), "frame_not_ours");
  assert.deepEqual([rig.segments, rig.sent()], [[], []]);
});

Deno.test("sources that no peer can have are dropped", () => {
  const rig = new Rig();
  const martians = new Map([
    [v4, ["0.0.0.0", "0.1.2.3", "127.0.0.1", "224.0.0.1", "255.255.255.255", "10.0.255.255"]],
    [v6, ["::", "::1", "ff02::1", "::ffff:10.0.0.2"]],
  ]);
  for (const [family, addresses] of martians) {
    for (const address of [...addresses, family.us.address]) {
      const from = { ...family.near, address };
      assert.equal(rig.receive(tcpFrame(from, family.us, tcpSegment())), "martian_source", address);
      const ping = icmpFrame(from, family.us, echoType(family), 0, [0, 1, 0, 1]);
      assert.equal(rig.receive(ping), "martian_source", address);
    }
  }
});

Deno.test("IPv4 options are skipped; source routes, fragments and damage are dropped", () => {
  const rig = new Rig();
  const receive = (options) => rig.receive(ipFrame(v4.near, v4.us, 6, tcpSegment(), options));
  assert.equal(receive({ extra: [1, 7, 3, 4, 0, 0, 0, 0] }), null);
  assert.deepEqual(rig.segments[0].bytes.slice(0, 16), tcpSegment().slice(0, 16));
  for (const extra of [[131, 3, 4, 0], [137, 3, 4, 0], [7, 0, 0, 0], [7, 5, 0, 0], [1, 1, 1, 7]]) {
    assert.equal(receive({ extra }), "frame_malformed");
  }
  for (const fragment of [0x2000, 1]) assert.equal(receive({ fragment }), "ip_fragment");
  const damaged = tcpFrame(v4.near, v4.us, tcpSegment());
  damaged[22]++;
  assert.equal(rig.receive(damaged, CHECKSUM_TRUSTED), "frame_checksum");
});

Deno.test("IPv6 extension headers are walked by the rules of RFC 8200", () => {
  const rig = new Rig();
  const padding = (next) => [next, 0, 1, 4, 0, 0, 0, 0];
  const cases = [
    [0, [...padding(60), ...padding(6)], null],
    [43, [6, 0, 0, 0, 0, 0, 0, 0], null],
    [44, [6, 9, 0, 0, 1, 2, 3, 4], null],
    [44, [6, 0, 0, 1, 1, 2, 3, 4], "ip_fragment"],
    [43, [6, 0, 0, 1, 0, 0, 0, 0], "frame_malformed"],
    [60, [...padding(0), ...padding(6)], "frame_malformed"],
    [60, [6, 0, 0x80, 4, 0, 0, 0, 0], "frame_malformed"],
    [60, [6, 0, 1, 5, 0, 0, 0, 0], "frame_malformed"],
    [60, [6, 200, 1, 4, 0, 0, 0, 0], "frame_malformed"],
    [60, [...Array(8).fill(padding(60)).flat(), ...padding(6)], "frame_malformed"],
  ];
  for (const [firstHeader, extra, drop] of cases) {
    const frame = ipFrame(v6.near, v6.us, 6, tcpSegment(), { firstHeader, extra });
    assert.equal(rig.receive(frame), drop, `${firstHeader}: ${extra}`);
  }
  assert.deepEqual(rig.segments.map(({ bytes }) => bytes.length), [20, 20, 20]);
});

for (const family of FAMILIES) {
  Deno.test(`echo is answered, up to a rate (${family.name})`, () => {
    const rig = new Rig({ limits: { echoRepliesPerSecond: 100 } });
    const body = [0, 1, 0, 2, 11, 12, 13];
    const ping = icmpFrame(family.far, family.us, echoType(family), 0, body);
    for (let i = 0; i < 30; i++) rig.receive(ping);
    const replies = rig.sent();
    assert.deepEqual([replies.length, rig.drops("echo_limit")], [10, 20]);
    const { from, to, payload } = replies[0];
    assert.deepEqual([from, to], [family.us, family.far]);
    assert.deepEqual([payload[0], ...payload.slice(4)], [family === v4 ? 0 : 129, ...body]);
    rig.wait(10);
    assert.equal(rig.receive(ping), null);
  });
}

testBothVersions("a large frame comes out as exact segments", ({ us, far, router }) => {
  const rig = new Rig();
  rig.receive(frames.solicitationFrame(router, us.address));
  rig.sent();
  const data = new Random(1).bytes(64_980);
  rig.send(rig.route(far.address), { data, segmentBytes: 1399, ecn: 2 });
  const packets = rig.sent();
  assert.equal(packets.length, 47);
  for (const { from, to, ecn } of packets) assert.deepEqual([from, to, ecn], [us, far, 2]);
  assert.deepEqual(concat(...packets.map(({ payload }) => payload.subarray(20))), data);
});

Deno.test("more frames and pieces than the queue holds all go out, in order", () => {
  const rig = new Rig({ pointToPoint: true });
  rig.receive(tcpFrame({ ...v4.near, address: "127.0.0.1" }, v4.us, tcpSegment()));
  const route = rig.route("127.0.0.1");
  const data = new Random(2).bytes(999);
  for (let i = 0; i < 200; i++) {
    rig.send(route, { sequence: i, data: i % 70 < 3 ? data : [], pieceBytes: 1 });
  }
  const packets = rig.sent();
  assert.deepEqual(packets.map(({ payload }) => payload[7]), [...Array(200).keys()]);
  assert.deepEqual(packets[142].payload.subarray(20), data);
  assert.equal(packets[0].to.mac, v4.near.mac);
});

testBothVersions("packet too big reaches TCP in every worker", ({ us, far, router }) => {
  const [first, second] = [new Rig(), new Rig()];
  first.link.siblings = [second.link];
  second.link.siblings = [first.link];
  const segment = tcpSegment({ from: 80, to: 40_000, sequence: -5, data: new Uint8Array(1400) });
  first.receive(frames.packetTooBigFrame(router, us, tcpFrame(us, far, segment), 1280));
  second.host.receive();
  for (const rig of [first, second]) {
    assert.deepEqual(rig.tooBig, [[rig.pair(far.address), 80, 40_000, -5, 1280]]);
    assert.equal(rig.link.pending, 0);
  }
  const foreign = frames.packetTooBigFrame(router, us, tcpFrame(far, us, segment), 1280);
  assert.equal(first.receive(foreign), "frame_not_ours");
});

testBothVersions("a flood of packet too big is shared at a bounded rate", ({ us, far, router }) => {
  const [first, second] = [new Rig(), new Rig()];
  first.link.siblings = [second.link];
  const frame = frames.packetTooBigFrame(router, us, tcpFrame(us, far, tcpSegment()), 1280);
  for (let i = 0; i < 300; i++) first.receive(frame);
  assert.deepEqual([first.tooBig.length, second.link.pending], [300, 100]);
  first.wait(1);
  first.receive(frame);
  assert.equal(second.link.pending, 101);
});

Deno.test("a router that names no MTU gets the next plateau of RFC 1191", () => {
  const rig = new Rig();
  const lost = tcpFrame(v4.us, v4.far, tcpSegment({ data: new Uint8Array(1452) }));
  rig.receive(frames.packetTooBigFrame(v4.router, v4.us, lost, 0));
  assert.equal(rig.tooBig[0].at(-1), 1006);
});

for (const family of FAMILIES) {
  Deno.test(`on a shared address the kernel's business is left to it (${family.name})`, () => {
    const { us, near } = family;
    const rig = new Rig({ sharedPorts: [80] });
    rig.receive(frames.solicitationFrame(near, us.address));
    rig.receive(icmpFrame(near, us, echoType(family), 0, [0, 1, 0, 1]));
    assert.equal(rig.receive(tcpFrame(near, us, tcpSegment({ to: 22 }))), "frame_not_ours");
    assert.equal(rig.receive(tcpFrame(near, us, tcpSegment({ to: 80 }))), null);
    rig.send(rig.route(near.address));
    assert.deepEqual(rig.sent().map(({ kind, to }) => [kind, to]), [["tcp", near]]);
  });
}

Deno.test("the longest prefix wins, then the gateway beside the local address", () => {
  const rig = new Rig({
    addresses: ["10.0.0.80/24", "10.1.0.80/24"],
    routes: [
      { destination: "192.0.0.0/8", gateway: "10.0.0.1" },
      { destination: "192.0.0.0/8", gateway: "10.1.0.1" },
      { destination: "192.0.2.0/24", gateway: "10.0.0.3" },
      { destination: "192.0.2.9/32", gateway: null },
    ],
  });
  const nextHop = (local, address) => {
    rig.send(rig.host.route({ ...rig.pair(address), local }));
    return rig.sent()[0].target;
  };
  assert.equal(nextHop(0, "192.9.9.9"), "10.0.0.1");
  assert.equal(nextHop(1, "192.9.9.9"), "10.1.0.1");
  assert.equal(nextHop(1, "192.0.2.8"), "10.0.0.3");
  assert.equal(nextHop(0, "192.0.2.9"), "192.0.2.9");
  assert.equal(rig.route("198.51.100.1"), null);
  assert.equal(rig.drops("no_route"), 1);
});

Deno.test("flows share a route's paths by weight, and each keeps its own", () => {
  const paths = [{ gateway: "10.0.0.1", weight: 3 }, { gateway: "10.0.0.2", weight: 1 }];
  const rig = new Rig({
    routes: [{ destination: "0.0.0.0/0", gateway: "10.0.0.1", paths }],
    neighbours: paths.map(({ gateway }, i) => ({ address: gateway, mac: `02:00:00:00:00:0${i}` })),
  });
  const macFor = (port) => {
    rig.send(rig.host.route(rig.pair("192.0.2.7"), 80, port));
    return rig.sent()[0].to.mac;
  };
  const ports = Array.from({ length: 400 }, (_, i) => 40_000 + i);
  const macs = ports.map(macFor);
  const light = macs.filter((mac) => mac.endsWith("01")).length;
  assert.ok(light > 70 && light < 130, `${light} of 400`);
  assert.deepEqual(ports.map(macFor), macs);
});

for (const { name, us, near, router, far } of FAMILIES) {
  Deno.test(`a fixed neighbour is never asked for or overruled, until it goes (${name})`, () => {
    const rig = new Rig({ neighbours: [{ ...router }] });
    const route = rig.route(far.address);
    rig.receive(frames.solicitationFrame({ ...router, mac: near.mac }, us.address));
    rig.sent();
    const sentLater = () => {
      rig.send(route);
      rig.wait(1500);
      return rig.sent();
    };
    rig.wait(100_000);
    assert.deepEqual(sentLater().map(({ kind, to }) => [kind, to.mac]), [["tcp", router.mac]]);
    rig.host.reconfigure(CONFIG);
    assert.equal(sentLater().at(-1).target, router.address);
  });
}

Deno.test("a service address does not appear in ARP", () => {
  const shared = { sharedPorts: [80], addresses: ["10.0.0.99/24"] };
  const rig = new Rig({ ...shared, linkAddresses: ["10.0.0.80/32"] });
  rig.send(rig.route("192.0.2.7"));
  assert.equal(rig.sent()[0].from.address, "10.0.0.80");
});
