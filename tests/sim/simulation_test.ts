import assert from "node:assert/strict";
import { Chunk } from "../../stack/sendfile/chunk.ts";
import { Fetch } from "../../stack/sendfile/fetch.ts";
import { Staging } from "../../stack/sendfile/staging.ts";
import { Output } from "../../stack/tcp/output.ts";
import { RetransmitTimer } from "../../stack/tcp/retransmit_timer.ts";
import { Sender } from "../../stack/tcp/sender.ts";
import { simulate } from "./scenario.ts";

const SEEDS = 250;

Deno.test(`${SEEDS} seeds pass, and meet every kind of fault`, () => {
  const met = new Set();
  for (let seed = 1; seed <= SEEDS; seed++) {
    try {
      for (const [name, count] of Object.entries(simulate(seed))) if (count > 0) met.add(name);
    } catch (cause) {
      throw new Error(`Failed: deno task sim --seed ${seed}`, { cause });
    }
  }
  assert.deepEqual([...met].sort(), Object.keys(simulate(1)).sort());
});

Deno.test("a seed gives the same run each time", () => {
  for (let seed = 1; seed <= 8; seed++) assert.deepEqual(simulate(seed), simulate(seed));
});

/** Each replaces one method, given the real one, and names the check that should catch it. */
const PLANTED = {
  "a refetch is sent although its tag differs": [
    Staging,
    "add",
    /differ when sent again/,
    (add) =>
      function (fetch) {
        if (add.call(this, fetch)) return true;
        this.gather.add(fetch.plaintext, fetch.to - fetch.from - this.gather.bytes);
        return true;
      },
  ],
  "a flow that dies keeps its buffer": [
    Fetch,
    "release",
    /leaked|no progress|no reason/,
    (release) =>
      function () {
        if (this.chunk.file?.readableBytes !== this.chunk.file?.size / 2) release.call(this);
      },
  ],
  "an acknowledged chunk keeps its file": [Chunk, "release", /leaked/, () => () => {}],
  "a failed read is sent": [Fetch, "onRead", /wrong bytes|differ/, (onRead) =>
    function () {
      onRead.call(this, true);
    }],
  "file offsets wrap at 2^32": [
    Chunk,
    "sourceStart",
    /wrong bytes|too long|no reason.*file_changed/,
    (sourceStart) =>
      function (position) {
        return sourceStart.call(this, position) >>> 0;
      },
  ],
  "a closed window is never probed": [
    RetransmitTimer,
    "startPersist",
    /no progress|no reason/,
    () => RetransmitTimer.prototype.stop,
  ],
  "the peer's window is taken for larger": [
    Sender,
    "onAck",
    /exceeds the window/,
    (onAck) =>
      function (segment, position) {
        segment.window += 100;
        onAck.call(this, segment, position);
      },
  ],
  "a retransmission starts a byte late": [
    Output,
    "data",
    /differ when sent again/,
    (data) =>
      function (position, gather, skip, length, mss, again) {
        const shift = again && length > 1 ? 1 : 0;
        data.call(this, position, gather, skip + shift, length - shift, mss, again);
      },
  ],
};

for (const [bug, [{ prototype }, method, caughtBy, plant]] of Object.entries(PLANTED)) {
  Deno.test(`the simulator catches a planted bug: ${bug}`, () => {
    const real = prototype[method];
    prototype[method] = plant(real);
    try {
      assert.throws(() => {
        for (let seed = 1; seed <= SEEDS; seed++) simulate(seed);
      }, caughtBy);
    } finally {
      prototype[method] = real;
    }
  });
}
