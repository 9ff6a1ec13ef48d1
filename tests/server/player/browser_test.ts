import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { sampleDirectory } from "../../../server/main/sample.ts";
import { signUrl } from "../../../server/main/signing.ts";
import { launchBrowser, noBrowser } from "../../support/browser.ts";
import { Namespace, namespaceTest } from "../../support/namespaces.ts";
import { startServer } from "../../support/server.ts";
import { directoryOf } from "../../stack/http/wire.ts";

/** Frames are decoded and time advances: from the start, after a seek on, and after one back. */
async function assertPlaysAndSeeks(page) {
  const video = await page.waitForSelector("video");
  for (const from of [null, 9, 3]) {
    const frames = await video.evaluate((video, from) => {
      if (from !== null) video.currentTime = from;
      return video.getVideoPlaybackQuality().totalVideoFrames;
    }, from);
    await page.waitForFunction(
      ([video, from, frames]) => {
        if (video.error) throw new Error(video.error.message);
        if (video.ended) video.currentTime = from;
        if (video.paused) video.play().catch(() => {});
        return !video.seeking && video.currentTime > from + 0.25 && video.videoWidth > 0 &&
          video.getVideoPlaybackQuality().totalVideoFrames > frames + 2 &&
          video.webkitAudioDecodedByteCount > 0;
      },
      [video, from ?? 0, frames],
      { polling: 50 },
    );
  }
  assert.deepEqual(page.problems, []);
}

const titles = (page) => page.locator("#videos .name").allTextContents();

namespaceTest("Chromium plays and seeks HLS and MP4 through our own TCP", async () => {
  using namespace = new Namespace();
  using site = directoryOf({
    "index.html": '<link rel="icon" href="data:,"><video muted crossorigin></video>',
  });
  await using server = await startServer(["--net", "tap", "--self-signed"], { namespace });
  await using other = await startServer([site.path], { namespace });
  await using browser = await launchBrowser({ namespace });
  const page = await browser.newPage();

  for (const origin of [server.http, server.https]) {
    await page.goto(`${origin}/#test-pattern%2Findex.m3u8`);
    await assertPlaysAndSeeks(page);
    assert.match(await page.locator("video").getAttribute("src"), /^blob:/);
    await page.getByRole("link", { name: "test-pattern.mp4" }).click();
    await page.waitForSelector('video[src$=".mp4"]');
    await assertPlaysAndSeeks(page);
  }

  // From a page of another origin. Sending CMCD as headers forces preflights.
  await page.goto(other.http);
  await page.addScriptTag({ url: `${server.http}/.penstock/hls.js` });
  await page.evaluate((url) => {
    const hls = globalThis.hls = new Hls({ cmcd: { useHeaders: true } });
    hls.loadSource(url);
    hls.attachMedia(document.querySelector("video"));
  }, `${server.https}/test-pattern/index.m3u8`);
  await assertPlaysAndSeeks(page);
  await page.evaluate((url) => {
    hls.destroy();
    document.querySelector("video").src = url;
  }, `${server.http}/test-pattern.mp4`);
  await assertPlaysAndSeeks(page);
  const missing = await page.evaluate(async (url) => {
    const { status, headers } = await fetch(url);
    return [status, headers.has("date")];
  }, `${server.http}/none.ts`);
  assert.deepEqual(missing, [404, true]);
  assert.ok((await server.metrics())['penstock_responses_total{status="204"}'] > 0);
}, { skip: noBrowser });

Deno.test({
  name: `the page keeps names as text, and within its token${noBrowser ? ` (${noBrowser})` : ""}`,
  ignore: noBrowser !== null,
  async fn() {
    const odd = `<img src=x onerror=alert(1)> "100%" #?é.mp4`;
    using directory = directoryOf({ "private/secret.mp4": "", "show/.hidden.mp4": "" });
    cpSync(sampleDirectory(), `${directory.path}/show`, { recursive: true });
    cpSync(`${sampleDirectory()}/test-pattern.mp4`, `${directory.path}/show/${odd}`);
    const key = crypto.randomUUID();
    const env = { PENSTOCK_SIGNING_KEYS: key };
    await using server = await startServer([directory.path, "--browse"], { env });
    await using browser = await launchBrowser();
    const page = await browser.newPage();

    const url = signUrl(`${server.http}/show/`, { key });
    await page.goto(url);
    await page.waitForSelector("#details");
    assert.deepEqual((await titles(page)).sort(), [odd, "test-pattern", "test-pattern.mp4"]);
    assert.equal(await page.textContent("#title"), odd);
    assert.equal(await page.locator("img").count(), 0);
    await assertPlaysAndSeeks(page);
    await page.fill("#filter", "M3U8");
    assert.deepEqual(await titles(page), ["test-pattern"]);

    const above = url.replace(/show\/$/, "");
    for (const root of [`${server.http}/`, above]) {
      for (const path of ["", ".penstock/videos.json"]) {
        assert.match((await server.curl(root + path)).stdout, /^403/);
      }
    }
  },
});
