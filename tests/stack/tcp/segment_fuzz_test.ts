import assert from "node:assert/strict";
import { Segment } from "../../../stack/wire/tcp.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";
import { decodeSegment, encodeSegment } from "../../sim/segments.ts";
import { Viewer } from "../../sim/viewer.ts";
import { SERVER, World } from "../../sim/world.ts";
import { tcpFrame } from "../../support/frames.ts";
import { request, Script } from "./script.ts";

Deno.test("headers that we write and read agree with another codec", () =>
  withSeed((random) => {
    const segment = new Segment();
    const out = new Uint8Array(60);
    for (let run = 0; run < fuzzRuns(3000); run++) {
      const pair = () => [random.uint32(), random.uint32()];
      const options = random.chance(0.5)
        ? { mss: random.between(1, 0xffff), scale: random.between(0, 14), sackOk: true }
        : { sacks: Array.from({ length: random.between(0, 3) }, pair) };
      const [seq, ack] = pair();
      const flags = random.pick(["S", "SAE", "PA", "FAC", "R"]);
      const ts = random.chance(0.5) ? pair() : undefined;
      const bytes = encodeSegment({ from: 1, to: 0xffff, seq, ack, flags, ts, ...options });
      assert(segment.read(new DataView(bytes.buffer), 0, bytes.length));
      segment.write(new DataView(out.buffer), 0);
      const fields = (encoded) => ({ ...decodeSegment(encoded), optionBytes: 0 });
      assert.deepEqual(fields(out.slice(0, segment.headerBytes)), fields(bytes));

      // The view ends where the segment does, so reading past it throws.
      const damaged = random.mutate(bytes);
      if (segment.read(new DataView(damaged.buffer), 0, damaged.length)) {
        assert.equal(segment.payloadOffset + segment.payloadBytes, damaged.length);
        assert(segment.payloadBytes >= 0 && segment.sackCount <= 4 && segment.windowScale <= 14);
      }
    }
  }));

/** Segments that are nearly right for a download under way, so that they get past the checks. */
function nearlyRight(random, client, { acked, sent }) {
  const near = () => random.between(acked - 2000, sent + 2000);
  const inside = () => random.between(acked, sent);
  const block = () =>
    [random.pick([near(), near(), acked]), random.pick([near(), sent])].sort((a, b) => a - b);
  return {
    flags: random.chance(0.98)
      ? random.pick(["A", "A", "AE", "AC"])
      : random.pick(["AF", "R", "S"]),
    seq: client.next + (random.chance(0.8) ? 0 : random.between(-50, 40_000)),
    ack: random.pick([acked, acked, acked, inside(), inside(), sent, near()]),
    window: random.pick([0, 1, 600, 0xffff, 0xffff, 0xffff]),
    sacks: Array.from({ length: random.between(0, 3) }, block),
    text: random.chance(0.9) ? "" : random.pick([request(), request("small"), "x"]),
    ecn: random.between(0, 3),
  };
}

Deno.test("hostile segments harm no other flow and leak nothing", () =>
  withSeed((random, seed) => {
    const heapBytes = [];
    for (let left = fuzzRuns(10_000); left > 0; left -= 5000) {
      using world = new World({ seed, congestion: random.pick(["cubic", "bbr"]) });
      world.storage.add("a", 60_000);
      world.storage.add("small", 100);
      world.storage.latencyMs = () => random.chance(0.02) ? 500 : random.pick([0.1, 0.1, 5]);
      const requests = Array(20).fill({ name: "a" });
      const bystander = new Viewer(world, requests, { tls: {}, thinkMs: 500 });
      for (let connection = 0; connection < 50; connection++) {
        const client = new Script(world, { timestamps: random.chance(0.5) });
        client.connect({ flags: "SEC", sackOk: random.chance(0.8), mss: random.pick([1, 1460]) });
        const progress = { acked: 0, sent: 0 };
        let answers = client.send({ text: request() });
        for (let run = 0; run < 100; run++) {
          for (const { end, data } of answers) {
            if (data.length > 0) progress.sent = Math.max(progress.sent, end);
          }
          const fields = nearlyRight(random, client, progress);
          if (fields.ack <= progress.sent) progress.acked = Math.max(progress.acked, fields.ack);
          if (random.chance(0.2)) world.link.deliver(damage(random, client, fields));
          answers = [...client.send(fields), ...random.chance(0.05) ? client.wait(300) : []];
        }
        world.receivers.delete(client.port);
      }
      world.run(60_000, () => !bystander.running);
      assert.equal(bystander.outcome, "done");
      world.assertClean();
      heapBytes.push(Deno.memoryUsage().heapUsed);
    }
    // The least of a stretch is near what a collection would leave.
    const floor = (from) => Math.min(...heapBytes.slice(from).slice(0, 20));
    assert(floor(-20) < floor(0) + (32 << 20), "the heap grew");
  }));

/** A frame with good checksums around a segment whose bytes are changed. */
function damage(random, client, { flags, seq, ack }) {
  const segment = encodeSegment({
    ...{ from: client.port, to: 80, flags, mss: 1460, ts: [1, 2], sacks: [[1, 2]] },
    ...{ seq: client.sequence + 1 + seq, ack: client.serverSequence + 1 + ack },
  });
  return tcpFrame(client.host, SERVER[4], random.mutate(segment));
}
