/** How transmissions are cut into the frames that the link gets. */
import assert from "node:assert/strict";
import { Counter } from "../../../stack/metrics.ts";
import { FILLS, SMALL_FRAME_BYTES, TRIAL_BYTES } from "../../../stack/tcp/frame_size.ts";
import { bytesIn, request, scripted } from "./script.ts";

const SCALE = 4;

/** Gives a function that opens a window of so many bytes, and describes what then fills it. */
function lateReader(client, world, rttMs) {
  client.syn({ scale: SCALE });
  client.wait(rttMs - 1);
  client.window = 64_000 >> SCALE;
  let ack = client.send({ text: request() }).at(-1).end;
  client.wait(rttMs - 1);
  const frames = () => world.metrics.values[Counter.framesSent];
  return (windowBytes) => {
    const before = frames();
    client.window = windowBytes >> SCALE;
    const flight = client.send({ ack });
    while (flight.length === 0 || world.nowMs < flight.at(-1).atMs + rttMs) {
      flight.push(...client.wait(1));
    }
    ack = flight.at(-1).end;
    return { ack, isSmall: bytesIn(flight) / (frames() - before) <= SMALL_FRAME_BYTES };
  };
}

/** Returns the first round in small frames, if one of `count` is. */
function findSmall(round, windowBytes, count = 30) {
  for (let index = 0; index < count; index++) {
    const { ack, isSmall } = round(windowBytes);
    if (isSmall) return { ack, index };
  }
}

scripted("a near peer with a narrow window gets small frames, for one trial", (client, world) => {
  const round = lateReader(client, world, 1);
  const first = findSmall(round, 100_000);
  assert.ok(first.index >= FILLS - 1);
  let last = first;
  while (last.ack < first.ack + 2 * TRIAL_BYTES && (last = round(100_000)).isSmall);
  assert.ok(Math.abs(last.ack - first.ack - TRIAL_BYTES) < 200_000, `it ended at ${last.ack}`);
  assert.equal(findSmall(round, 100_000), undefined);
});

scripted("the trial ends when the window opens", (client, world) => {
  const round = lateReader(client, world, 1);
  assert.ok(findSmall(round, 100_000));
  assert.equal(findSmall(round, 300_000, 5), undefined);
});

scripted("a distant peer never gets small frames", (client, world) => {
  assert.equal(findSmall(lateReader(client, world, 20), 100_000), undefined);
});
