import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { sampleDirectory } from "../../../server/main/sample.ts";
import { signUrl } from "../../../server/main/signing.ts";
import { onBothTransports, runProgram, until } from "../../support/server.ts";
import { directoryOf } from "./wire.ts";

const LIVE_SECONDS = Deno.env.get("PENSTOCK_LONG") === "1" ? 60 : 4;
const CLIP = `${sampleDirectory()}/test-pattern.mp4`;
const PACKAGINGS = {
  "ts/index.m3u8": "-f hls -hls_playlist_type vod",
  "fmp4/index.m3u8": "-f hls -hls_playlist_type vod -hls_segment_type fmp4",
  "range/index.m3u8": "-f hls -hls_playlist_type vod -hls_flags single_file",
  "dash/index.mpd": "-f dash -seg_duration 2",
  // Its index is at the end, so a reader has to seek.
  "mp4/clip.mp4": "-f mp4",
};

/** Runs ffmpeg, which must report no error. Words are split at spaces, paths given apart. */
async function ffmpeg(run, ...parts) {
  const words = parts.flatMap((part) => part.startsWith("-") ? part.split(" ") : [part]);
  const { code, stdout, stderr } = await run(["ffmpeg", "-nostdin", "-v", "error", ...words], {
    env: { no_proxy: "*" },
  });
  assert.deepEqual([code, stderr], [0, ""], words.join(" "));
  return stdout;
}

/** The checksum of each decoded frame, by stream. */
async function frames(run, input, flags = "-threads 1") {
  const text = await ffmpeg(run, flags, "-i", input, "-fps_mode passthrough -f framecrc -");
  const rows = text.split("\n").filter((line) => /^\d/.test(line)).map((line) => line.split(/, */));
  return ["0", "1"].map((stream) => rows.filter((row) => row[0] === stream).map((row) => row[5]));
}

onBothTransports("ffmpeg decodes the same frames from us as from disk", async ({ start }) => {
  using directory = directoryOf();
  const key = crypto.randomUUID();
  const env = { PENSTOCK_SIGNING_KEYS: key };
  await using open = await start([directory.path]);
  await using signed = await start([directory.path, "--self-signed"], { env });
  for (const [name, format] of Object.entries(PACKAGINGS)) {
    const path = `${directory.path}/${name}`;
    Deno.mkdirSync(path.replace(/[^/]+$/, ""));
    await ffmpeg(runProgram, "-i", CLIP, "-t 6 -c copy", format, path);
    const [local, ...served] = await Promise.all([
      frames(runProgram, path),
      frames(open.run.bind(open), `${open.http}/${name}`),
      frames(signed.run.bind(signed), signUrl(`${signed.https}/${name}`, { key })),
    ]);
    assert.ok(local[0].length >= 6 * 24 && local[1].length > 250, name);
    assert.deepEqual(served, [local, local], name);
  }
});

onBothTransports("ffmpeg decodes the bundled sample's HLS", async ({ start }) => {
  await using server = await start([]);
  const name = "test-pattern/index.m3u8";
  const [local, served] = await Promise.all([
    frames(runProgram, `${sampleDirectory()}/${name}`),
    frames(server.run.bind(server), `${server.http}/${name}`),
  ]);
  assert.ok(local[0].length >= 6 * 24 && local[1].length > 250);
  assert.deepEqual(served, local);
});

onBothTransports(`ffmpeg follows a live stream for ${LIVE_SECONDS} s`, async ({ start }) => {
  using directory = directoryOf();
  await using server = await start([directory.path, "--self-signed"]);
  const hls = "f=hls:hls_time=1:hls_list_size=15:hls_flags=delete_segments";
  const writing = ffmpeg(
    runProgram,
    `-re -f lavfi -i testsrc2=s=160x90:r=25:d=${LIVE_SECONDS} -map 0`,
    "-c:v libx264 -preset ultrafast -g 25 -f tee",
    `[${hls}]${directory.path}/live.m3u8|${directory.path}/whole.ts`,
  );
  const following = [server.http, server.https].map(async (origin) => {
    await until("the first playlist", () => existsSync(`${directory.path}/live.m3u8`));
    const flags = "-live_start_index 0 -analyzeduration 500000";
    return frames(server.run.bind(server), `${origin}/live.m3u8`, flags);
  });
  const [, ...followed] = await Promise.all([writing, ...following]);
  const written = await frames(runProgram, `${directory.path}/whole.ts`);
  assert.equal(written[0].length, LIVE_SECONDS * 25);
  assert.deepEqual(followed, [written, written]);
});
