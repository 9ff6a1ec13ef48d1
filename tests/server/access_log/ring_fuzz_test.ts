import assert from "node:assert/strict";
import { FORMATS } from "../../../server/access_log/format.ts";
import { AccessRing, MAX_FIELD_BYTES } from "../../../server/access_log/ring.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";

Deno.test("the ring gives back what it took, in order, and each entry makes one line", () =>
  withSeed((random) => {
    const writer = AccessRing.create(16 << 10);
    const reader = new AccessRing(writer.buffer);
    // Both counters start just short of where they wrap.
    new Int32Array(writer.buffer, 0, 32).fill(2 ** 31 - 5000);
    const text = () => String.fromCharCode(...random.bytes(random.pick([0, 9, 9, 80, 80, 2100])));
    const cut = (value) => typeof value === "string" ? value.slice(0, MAX_FIELD_BYTES) : value;
    const waiting = [];
    let refusals = 0;
    for (let run = fuzzRuns(3000); run > 0; run--) {
      if (random.chance(0.45)) {
        const entry = reader.shift();
        assert.deepEqual(entry, waiting.shift() ?? null);
        for (const format of entry ? Object.values(FORMATS) : []) {
          assert.match(format(entry), /^[ -~]+\n$/);
        }
        continue;
      }
      const entry = {
        ...{ remoteAddress: "10.0.0.1", secure: random.chance(0.5), timeMs: random.uint32() * 400 },
        ...{
          method: "GET",
          target: text(),
          protocol: "HTTP/1.1",
          status: random.between(200, 599),
        },
        ...{ bodyBytes: random.uint32() * 9, durationMs: random.fraction() },
        ...{ referer: text(), userAgent: text() },
      };
      const stored = Object.entries(entry).map(([key, value]) => [key, cut(value)]);
      if (writer.push(entry)) waiting.push(Object.fromEntries(stored));
      else refusals++;
    }
    assert(refusals > 0);
  }));
