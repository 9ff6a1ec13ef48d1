import assert from "node:assert/strict";
import { UsageError } from "../../cli/command.ts";
import { parseConfig } from "../../cli/config_file.ts";
import { FORMATS } from "../../server/access_log/format.ts";
import { AccessRing, MAX_FIELD_BYTES } from "../../server/access_log/ring.ts";
import { OptionsError } from "../../server/errors.ts";
import { settingsOf } from "../../server/options/settings.ts";
import {
  formatDuration,
  formatSize,
  parseDuration,
  parseSize,
} from "../../server/options/units.ts";
import { fuzzRuns, withSeed } from "../support/seeded.ts";

const CONFIG = new TextEncoder().encode(`{ // A comment
  "source": ["a", "b"], "net": "packet:eth0", "address": "10.0.0.2/24", "port": 80, "cert": "c",
  "admin": "[::1]:9090", "corsOrigin": ["https://a.example"], "rateCap": "20Mbit/s",
  "limits": { "connections": 100, "bufferSize": "64KiB", "idleTimeout": "2m", }, }`);

Deno.test("a damaged configuration is accepted, or refused as a mistake", () =>
  withSeed((random) => {
    const outcomes = new Set();
    for (let run = fuzzRuns(3000); run > 0; run--) {
      try {
        settingsOf(parseConfig(random.mutate(CONFIG), "file"));
        outcomes.add("accepted");
      } catch (error) {
        if (!(error instanceof UsageError || error instanceof OptionsError)) throw error;
        assert.doesNotMatch(error.message, /expected undefined/);
        outcomes.add(error.name);
      }
    }
    assert.equal(outcomes.size, 3);
  }));

Deno.test("sizes and durations read back as they were written", () =>
  withSeed((random) => {
    for (let run = fuzzRuns(3000); run > 0; run--) {
      const value = random.between(0, 5000) * random.pick([1, 1000, 1024, 60_000, 2 ** 30]);
      assert.equal(parseSize(formatSize(value)), value);
      assert.equal(parseDuration(formatDuration(value)), value);
    }
  }));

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
