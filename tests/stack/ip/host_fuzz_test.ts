import assert from "node:assert/strict";
import { isIP } from "node:net";
import { CHECKSUM_TRUSTED, FROM_SIBLING } from "../../../stack/ip/link.ts";
import { parseAddress, parseSubnet } from "../../../stack/wire/address.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";
import * as frames from "../../support/frames.ts";
import { FAMILIES, plainMemory, Rig, tcpSegment } from "./rig.ts";

const NEIGHBOURS = 16;

function goodFrame(random) {
  const { us, near, far, router, onLink, name } = random.pick(FAMILIES);
  const stranger = { mac: "02:00:00:00:00:55", address: onLink(random.between(0, 999)) };
  const from = random.pick([near, far, router, stranger]);
  const segment = tcpSegment({ data: random.bytes(random.between(0, 40)) });
  const firstHeader = random.pick([0, 43, 44, 60]);
  return random.pick([
    () => frames.tcpFrame(from, us, segment),
    () => frames.ipFrame(from, us, 6, segment, { firstHeader, extra: [6, 0, 1, 4, 0, 0, 0, 0] }),
    () => frames.solicitationFrame(from, us.address),
    () => frames.advertisementFrame(from, us),
    () => frames.icmpFrame(from, us, name === "IPv4" ? 8 : 128, 0, segment),
    () => frames.packetTooBigFrame(router, us, frames.tcpFrame(us, from, segment), 1280),
  ])();
}

/** Damages what an IP packet carries and mends its checksums, to get past the first checks. */
function withMutatedPayload(random, frame) {
  const isPlain = frame[14] === 0x45 || frame[14] === 0x60 && [6, 58].includes(frame[20]);
  if (!isPlain) return frame;
  const { from, to, payload } = frames.readFrame(frame);
  const protocol = frame[frame[14] === 0x45 ? 23 : 20];
  return frames.ipFrame(from, to, protocol, random.mutate(payload), { hopLimit: 255 });
}

/** Memory whose view throws on a read of the batch's area outside the present frame. */
function guardedMemory() {
  const memory = plainMemory();
  const guard = memory.guard = { area: 0, areaEnd: 0, frameEnd: 0 };
  for (
    const [name, bytes] of [["getUint8", 1], ["getUint16", 2], ["getUint32", 4], ["getInt32", 4]]
  ) {
    const read = memory.view[name].bind(memory.view);
    memory.view[name] = (offset) => {
      const isOutside = offset >= guard.area && offset < guard.areaEnd &&
        offset + bytes > guard.frameEnd;
      if (isOutside) throw new Error("A read went past the end of the frame");
      return read(offset);
    };
  }
  return memory;
}

Deno.test("no frame crashes the host, is read past its end or grows the table", () =>
  withSeed((random) => {
    const memory = guardedMemory();
    const rig = new Rig({ limits: { neighbours: NEIGHBOURS } }, memory);
    const receive = rig.link.receive.bind(rig.link);
    rig.link.receive = (batch) => {
      receive(batch);
      const frameEnd = batch.area + batch.length(0);
      Object.assign(memory.guard, { area: batch.area, areaEnd: batch.table, frameEnd });
    };
    let [taken, answered] = [0, 0];
    for (let run = fuzzRuns(20_000); run > 0; run--) {
      const good = goodFrame(random);
      const frame = random.chance(0.5) ? random.mutate(good) : withMutatedPayload(random, good);
      rig.link.deliver(frame, random.pick([0, 0, CHECKSUM_TRUSTED, FROM_SIBLING]));
      rig.host.receive();
      for (const segment of rig.segments.splice(0)) {
        assert.ok(segment.bytes.length <= frame.length - 34);
        const route = rig.host.route(segment);
        rig.send(route);
        route.release();
        taken++;
      }
      rig.tooBig.length = 0;
      // Reading the frames checks their lengths and checksums.
      answered += rig.sent().length;
      assert.ok(rig.host.neighbourCount <= NEIGHBOURS + 2);
      rig.wait(random.between(0, 20));
    }
    assert.ok(taken > 0 && answered > 0);
    rig.wait(120_000);
    assert.equal(rig.host.neighbourCount, 2);
  }));

Deno.test("address text is taken exactly when Node takes it, and survives a round trip", () =>
  withSeed((random) => {
    const samples = ["10.20.30.255", "2001:db8::1:0:ff", "::ffff:1.2.3.4", "1:2:3:4:5:6:7:8", "::"];
    for (let run = fuzzRuns(20_000); run > 0; run--) {
      const characters = [...random.pick(samples)];
      for (let edits = random.between(1, 3); edits > 0; edits--) {
        const at = random.between(0, characters.length);
        characters.splice(at, random.between(0, 2), random.pick([..."0019af:.: g", ""]));
      }
      const text = characters.join("");
      if (isIP(text) === 0) {
        assert.throws(() => parseSubnet(text), RangeError, text);
        continue;
      }
      const address = parseAddress(text);
      const host = address.version === 4 ? text : `[${text}]`;
      assert.equal(new URL(`http://${host}`).hostname.replace(/[[\]]/g, ""), `${address}`);
    }
  }));
