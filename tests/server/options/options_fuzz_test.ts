import assert from "node:assert/strict";
import { UsageError } from "../../../cli/command.ts";
import { parseConfig } from "../../../cli/config_file.ts";
import { OptionsError } from "../../../server/errors.ts";
import { settingsOf } from "../../../server/options/settings.ts";
import {
  formatDuration,
  formatSize,
  parseDuration,
  parseSize,
} from "../../../server/options/units.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";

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
