/** The shim's segmentation and checksums, which netmap and captures use, against the tests' own. */
import assert from "node:assert/strict";
import { Arena } from "../../../ffi/arena.ts";
import { linkShim } from "../../../ffi/link.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";
import { MemoryLink, tcpFrame } from "../../support/frames.ts";
import { FAMILIES, Rig, tcpSegment } from "../ip/rig.ts";

const OUT_BYTES = 1 << 18;

Deno.test("the shim cuts a frame into the same packets as the reference", () =>
  withSeed((random) => {
    using arena = new Arena(1 << 21);
    const out = arena.allocate(OUT_BYTES);
    const cut = [];
    const link = new MemoryLink(arena);
    const transmit = link.transmit.bind(link);
    link.transmit = (queue) => {
      const { pieces, ends, count } = queue;
      for (let frame = 0; frame < count; frame++) {
        const used = linkShim().ps_link_segment(
          arena.pointer,
          pieces,
          ends,
          frame,
          out,
          OUT_BYTES,
          4,
        );
        for (let at = out; at < out + used; at += 4 + cut.at(-1).length) {
          cut.push(arena.bytes.slice(at + 4, at + 4 + arena.view.getInt32(at, true)));
        }
      }
      return transmit(queue);
    };
    const rig = new Rig({ pointToPoint: true }, arena, link);
    rig.receive(tcpFrame(FAMILIES[0].near, FAMILIES[0].us, tcpSegment()));
    const routes = FAMILIES.map(({ near }) => rig.route(near.address));
    const noise = random.bytes(70_000);
    // A run makes up to hundreds of packets, so it counts as fifty inputs.
    for (let run = fuzzRuns(20_000) / 50; run > 0; run--) {
      const length = random.pick([
        0,
        1,
        64_980,
        random.between(0, 3000),
        random.between(0, 64_980),
      ]);
      const data = noise.slice(run % 5000, run % 5000 + length);
      if (random.chance(0.2)) data.fill(random.pick([0, 255]));
      rig.send(random.pick(routes), { flags: 0x10 });
      rig.send(random.pick(routes), {
        data,
        sequence: random.pick([random.uint32(), 2 ** 32 - 100]),
        flags: random.between(0, 255),
        segmentBytes: random.pick([1448, 8948, random.between(88, 1460)]),
        pieceBytes: random.between(70, 20_000),
        ecn: random.between(0, 3),
      });
      rig.host.flush();
      assert.deepEqual(cut.splice(0), link.sent.splice(0));
    }
  }));
