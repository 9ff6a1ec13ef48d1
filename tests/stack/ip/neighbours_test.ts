import assert from "node:assert/strict";
import * as frames from "../../support/frames.ts";
import { FAMILIES, Rig, testBothVersions } from "./rig.ts";

const { advertisementFrame, solicitationFrame } = frames;
const [v4, v6] = FAMILIES;
const NEW_MAC = "02:00:00:00:00:77";
const GATEWAYS = 2;

const kinds = (rig) => rig.sent().map(({ kind }) => kind);

/** A rig with a route to `near`, whose address has just been confirmed. */
function connected({ us, near }) {
  const rig = new Rig();
  const route = rig.route(near.address);
  rig.receive(advertisementFrame(near, us));
  return { rig, route };
}

testBothVersions("whoever asks for us is answered once, and known to all", ({ us, near }) => {
  const [first, second] = [new Rig(), new Rig()];
  first.link.siblings = [second.link];
  first.receive(solicitationFrame(near, us.address));
  second.host.receive();
  const answers = first.sent().map(({ kind, target, from, to }) => [kind, target, from, to]);
  assert.deepEqual(answers, [["advertisement", us.address, us, near]]);
  second.send(second.route(near.address));
  assert.deepEqual(second.sent().map(({ kind, to }) => [kind, to]), [["tcp", near]]);
});

testBothVersions("a SYN-ACK waits for a gateway that answers a sibling", ({ us, far, router }) => {
  const [first, second] = [new Rig(), new Rig()];
  first.link.siblings = [second.link];
  const route = second.route(far.address);
  second.send(route, { flags: 0x12 });
  second.send(route, { data: [1] });
  route.release();
  assert.deepEqual(second.sent().map(({ kind, target }) => [kind, target]), [
    ["solicitation", router.address],
  ]);
  first.receive(advertisementFrame(router, us));
  second.host.receive();
  assert.deepEqual(second.sent().map(({ to, payload }) => [to, payload[13]]), [[far, 0x12]]);
  assert.equal(second.drops("no_neighbour"), 1);
});

testBothVersions("a silent neighbour is asked four times, then forgotten", ({ near }) => {
  const rig = new Rig();
  const route = rig.route(near.address);
  rig.send(route);
  route.release();
  rig.wait(10_000);
  assert.deepEqual(kinds(rig), Array(4).fill("solicitation"));
  assert.equal(rig.drops("no_neighbour"), 1);
  rig.wait(60_000);
  assert.equal(rig.host.neighbourCount, GATEWAYS);
});

testBothVersions("ACKs keep a neighbour fresh without a solicitation", (family) => {
  const { rig, route } = connected(family);
  for (let i = 0; i < 5; i++) {
    rig.wait(100_000);
    rig.send(route);
    rig.wait(100);
    route.confirm();
  }
  assert.deepEqual(kinds(rig), Array(5).fill("tcp"));
});

testBothVersions("an open route follows an announced change", (family) => {
  const { rig, route } = connected(family);
  const moved = { ...family.near, mac: NEW_MAC };
  rig.receive(
    family.name === "IPv4"
      ? solicitationFrame(moved, moved.address)
      : advertisementFrame(moved, { mac: "33:33:00:00:00:01", address: "ff02::1" }, 0x20),
  );
  rig.send(route);
  assert.deepEqual(rig.sent().map(({ to }) => to), [moved]);
});

testBothVersions("an open route finds a neighbour that changed in silence", (family) => {
  const { rig, route } = connected(family);
  rig.wait(2000);
  rig.send(route);
  rig.wait(2000);
  const [, unicast, multicast] = rig.sent();
  assert.deepEqual([unicast.kind, unicast.to.mac], ["solicitation", family.near.mac]);
  assert.match(multicast.to.mac, /^(ff:){5}ff$|^33:33:ff:00:00:02$/);
  rig.receive(advertisementFrame({ ...family.near, mac: NEW_MAC }, family.us));
  rig.send(route);
  rig.wait(10_000);
  assert.deepEqual(rig.sent().map(({ to }) => to.mac), [NEW_MAC]);
});

testBothVersions("a full table evicts unused entries, and never those in use", (family) => {
  const { us, near, far, onLink } = family;
  const rig = new Rig({ limits: { neighbours: 8 } });
  const route = rig.route(near.address);
  rig.receive(advertisementFrame(near, us));
  for (let i = 0; i < 100; i++) {
    rig.receive(solicitationFrame({ mac: NEW_MAC, address: onLink(i) }, us.address));
  }
  assert.equal(rig.host.neighbourCount, 8 + GATEWAYS);
  rig.sent();
  rig.send(route);
  assert.deepEqual(rig.sent().map(({ to }) => to), [near]);
  for (let i = 0; i < 7; i++) assert.ok(rig.route(onLink(200 + i)));
  assert.equal(rig.route(onLink(300)), null);
  assert.ok(rig.route(far.address));
});

testBothVersions("forged sources on the link cannot crowd out the gateway", (family) => {
  const { us, far, router, onLink } = family;
  const rig = new Rig({ limits: { heldFrames: 40, solicitationsPerSecond: 100 } });
  for (let i = 0; i < 1000; i++) rig.send(rig.route(onLink(i)));
  assert.deepEqual([rig.sent().length, rig.drops("no_neighbour")], [10, 960]);
  rig.send(rig.route(far.address));
  rig.receive(advertisementFrame(router, us));
  assert.deepEqual(kinds(rig), ["solicitation", "tcp"]);
});

testBothVersions("unasked answers and senders off the link make no entry", ({ us, near, far }) => {
  const rig = new Rig();
  rig.receive(advertisementFrame(near, us));
  rig.receive(solicitationFrame(far, us.address));
  rig.receive(solicitationFrame(near, far.address));
  assert.equal(rig.host.neighbourCount, GATEWAYS);
});

Deno.test("a probe for our address is answered", () => {
  const rig = new Rig();
  rig.receive(solicitationFrame({ ...v4.near, address: "0.0.0.0" }, v4.us.address));
  rig.receive(solicitationFrame({ ...v6.near, address: "::" }, v6.us.address));
  assert.deepEqual(rig.sent().map(({ kind, to }) => [kind, to.address]), [
    ["advertisement", "0.0.0.0"],
    ["advertisement", "ff02::1"],
  ]);
});

Deno.test("an advertisement that fails RFC 4861's checks changes nothing", () => {
  const { rig, route } = connected(v6);
  const moved = { ...v6.near, mac: NEW_MAC };
  const fixed = [0x60, 0, 0, 0, ...frames.addressBytes(moved.address)];
  const option = [2, 1, ...frames.macBytes(NEW_MAC)];
  const advertise = (body, options = {}) =>
    rig.receive(frames.icmpFrame(moved, v6.us, 136, 0, body, { hopLimit: 255, ...options }));
  assert.equal(advertise([...fixed, ...option], { hopLimit: 254 }), "frame_malformed");
  assert.equal(advertise([...fixed, ...option, 5, 0]), "frame_malformed");
  assert.equal(
    advertise([...fixed, 2, 1, ...frames.macBytes(frames.BROADCAST)]),
    "frame_malformed",
  );
  const fragmented = { firstHeader: 44, extra: [58, 0, 0, 0, 0, 0, 0, 1] };
  assert.equal(advertise([...fixed, ...option], fragmented), "frame_malformed");
  const withoutOverride = advertisementFrame(moved, v6.us, 0x40);
  assert.equal(rig.receive(withoutOverride), null);
  rig.send(route);
  assert.deepEqual(rig.sent().map(({ to }) => to), [v6.near]);
});

Deno.test("a new host joins its groups, announces itself and looks up its gateways", () => {
  const rig = new Rig({ announce: true });
  const groups = ["ff02::1:ff00:80", "ff02::1:ff00:80"];
  assert.deepEqual(rig.sent().map(({ target, to }) => target ?? to.address), [
    ...groups,
    ...[v4.us, v6.us, v4.router, v6.router].map(({ address }) => address),
  ]);
  const everyone = { mac: "33:33:00:00:00:01", address: "ff02::1" };
  rig.receive(frames.icmpFrame(v6.router, everyone, 130, 0, new Uint8Array(20), { hopLimit: 1 }));
  assert.deepEqual(rig.sent().map(({ to }) => to.address), groups);
});
