/** The page's list, with a scripted `fetch` in place of a browser. */
import assert from "node:assert/strict";
import { fetchLibrary, foldPlaylists } from "../../../server/player/web/library.js";
import { nameOf } from "../../../stack/http/target.ts";

const master = (...uris) =>
  `#EXTM3U\n${uris.map((uri) => `#EXT-X-STREAM-INF:\n${uri}\n`).join("")}`;
const media = (uri) => `#EXTM3U\n${`#EXTINF:2,\n${uri}\n`.repeat(9)}#EXT-X-ENDLIST\n`;

/** Gives the names that the page lists, and how many playlists it read. */
async function listed(files) {
  const videos = Object.entries(files).map(([name, text]) => ({ name, size: text.length }));
  const { fetch } = globalThis;
  let reads = 0;
  globalThis.location = new URL("http://test/");
  globalThis.fetch = (url) => {
    if (url === ".penstock/videos.json") return Promise.resolve(Response.json({ videos }));
    reads++;
    return Promise.resolve(new Response(files[nameOf(url.pathname)]));
  };
  try {
    const titles = await foldPlaylists((await fetchLibrary()).videos);
    return { names: titles.map(({ name }) => name), reads };
  } finally {
    globalThis.fetch = fetch;
  }
}

const titles = (filesOf) => Object.assign({}, ...Array.from({ length: 200 }, (_, i) => filesOf(i)));

Deno.test("200 titles of two qualities are listed as 200, however they are laid out", async () => {
  for (const [low, high] of [["360/index.m3u8", "720/index.m3u8"], ["a.m3u8", "b.m3u8"]]) {
    const { names, reads } = await listed(titles((i) => ({
      [`${i}/${low}`]: media("0.ts"),
      [`${i}/${high}`]: media("0.ts"),
      [`${i}/film.m3u8`]: master(low, high),
    })));
    assert.deepEqual(names, Array.from({ length: 200 }, (_, i) => `${i}/film.m3u8`));
    assert.ok(reads < 210, `${reads} playlists were read`);
  }
});

Deno.test("a quality that is one MP4 file is no title, and a film beside it is", async () => {
  const { names } = await listed({
    ...titles((i) => ({
      [`${i}/index.m3u8`]: master("720.m3u8"),
      [`${i}/720.m3u8`]: media("720.mp4"),
      [`${i}/720.mp4`]: "",
    })),
    "7/trailer.mp4": "",
  });
  assert.equal(names.length, 201);
  assert.ok(names.includes("7/trailer.mp4"));
});

Deno.test("names that are not UTF-8 are listed and folded", async () => {
  const { names } = await listed({
    "Am\udce9lie/index.m3u8": master("%e9%2Bx.m3u8"),
    "Am\udce9lie/\udce9+x.m3u8": media("0.ts"),
  });
  assert.deepEqual(names, ["Am\udce9lie/index.m3u8"]);
});
