import assert from "node:assert/strict";
import { prepareHttp } from "../../../server/main/http.ts";
import { PlayerPages } from "../../../server/player/pages.ts";
import { SharedList } from "../../../server/player/shared_list.ts";
import { sampleDirectory } from "../../../server/main/sample.ts";
import { listDirectory } from "../../../storage/directory/list.ts";
import { Scratch } from "../../support/scratch.ts";
import { runProgram, startServer, until } from "../../support/server.ts";
import { Rig } from "../../stack/http/harness.ts";
import { formatRequest } from "../../stack/http/messages.ts";

async function playerRig(list, log = assert.fail) {
  const http = await prepareHttp({ browse: { list }, log });
  const files = { "own/index.html": "mine", "show/a.mp4": "" };
  const rig = new Rig({ files, pages: new PlayerPages(structuredClone(http.plan).player) });
  async function videos(directory) {
    const client = rig.connect().send(formatRequest(`${directory}.penstock/videos.json`));
    await until("the list", () => (rig.advance(20), client.received.length > 0));
    return JSON.parse(client.responses()[0].body);
  }
  return { rig, videos, [Symbol.dispose]: http[Symbol.dispose] };
}

const listing = (names) => (_limit, wanted) => {
  const files = names.filter(wanted).map((name) => ({ name, size: 1 }));
  return Promise.resolve({ files, truncated: false });
};

Deno.test("the page stands in for a missing index.html, and only when asked for", async () => {
  using player = await playerRig(listing([]));
  const { rig } = player;
  for (const target of ["/", "/show/"]) {
    const { body, headers } = rig.request(target);
    assert.match(body.toString(), /<video/);
    assert.match(headers["content-security-policy"], /script-src 'self';/);
    assert.equal(rig.request(target, { "If-None-Match": headers.etag }).status, 304);
  }
  assert.equal(rig.request("/own/").body.toString(), "mine");
  for (const target of ["/none/", "/show/a.mp4/", "/.penstock/x", "/.git/.penstock/hls.js"]) {
    assert.equal(rig.request(target).status, 404, target);
  }
  for (const target of ["/", "/.penstock/hls.js", "/.penstock/videos.json"]) {
    assert.equal(new Rig().request(target).status, 404, target);
  }
});

Deno.test("a directory's list has its videos alone, and follows the source", async () => {
  const names = [
    "a.mp4",
    "show/b.M3U8",
    "show2/c.mp4",
    "show/1.m4s",
    "show/init.mp4",
    "show/.d.mp4",
  ];
  using player = await playerRig(listing(names));
  assert.deepEqual((await player.videos("/show/")).videos, [{ name: "b.M3U8", size: 1 }]);
  names.push("new.mp4");
  await until("the new video", async () => (await player.videos("/")).videos.length === 4);
});

Deno.test("a real server lists and serves odd names, with the headers of its flags", async () => {
  using files = new Scratch({ ".hack/01.mp4": "dotted" });
  const script = String.raw`printf latin > "$(printf 'Am\351lie.mp4')"`;
  await runProgram(["sh", "-c", script], { cwd: files.path });
  const origin = "https://app.example";
  await using server = await startServer([
    ...[files.path, "--browse", "--dotfiles", "--cors-origin", origin, "--cors-credentials"],
    ...["--header", "X-One: a, b", "--header", "X-Two: c"],
  ]);
  const get = async (path, ...more) => (await server.curl(...more, server.http + path)).stdout;
  const names = async (path) =>
    JSON.parse(await get(`${path}.penstock/videos.json`)).videos.map(({ name }) => name);
  assert.deepEqual(await names("/"), [".hack/01.mp4", "Am\udce9lie.mp4"]);
  assert.deepEqual(await names("/.hack/"), ["01.mp4"]);
  assert.deepEqual([await get("/.hack/01.mp4"), await get("/Am%E9lie.mp4")], ["dotted", "latin"]);
  const head = await get("/.hack/01.mp4", "-I", "-H", `Origin: ${origin}`);
  assert.match(head, /Allow-Credentials: true\r\n.*X-One: a, b\r\nX-Two: c\r\n/s);
});

Deno.test("a list that is too long is cut, and one that fails says so", async () => {
  const names = Array.from({ length: 4000 }, (_, i) => `${"é".repeat(400)}${i}.mp4`);
  using long = await playerRig(listing(names));
  const { videos, truncated } = await long.videos("/");
  assert.ok(truncated && videos.length > 2000 && videos.length < 4000);

  const lines = [];
  using broken = await playerRig(() => Promise.reject(new Error("gone")), (l) => lines.push(l));
  assert.equal((await broken.videos("/")).failed, true);
  assert.deepEqual(lines, ["Cannot list the videos: gone"]);
});

Deno.test("the sample is under 1 MB", async () => {
  const { files } = await listDirectory(sampleDirectory(), 1000);
  assert.ok(files.some(({ name }) => name === "test-pattern/index.m3u8"));
  assert.ok(files.reduce((sum, { size }) => sum + size, 0) < 1e6);
});

Deno.test("clients that stall on the player's files cost no memory and shut nobody out", async () => {
  using player = await playerRig(listing([]));
  const { rig } = player;
  for (let i = 0; i < 200; i++) {
    const client = rig.connect();
    client.paused = true;
    client.send(formatRequest("/.penstock/hls.js", i % 2 ? { Range: "bytes=1-" } : {}));
    assert.ok(client.queued[1].buffer instanceof SharedArrayBuffer);
  }
  assert.equal(rig.request("/.penstock/hls.js").status, 200);
  rig.assertNothingHeld();
});

Deno.test("each directory's list is made once an edition, up to a bound on them all", () => {
  const shared = new SharedList();
  const name = (i) => `${"d/".repeat(20)}${"x".repeat(1000)}${i}.mp4`;
  const videos = Array.from({ length: 1000 }, (_, i) => ({ name: name(i), size: 1 }));
  const publish = () => shared.write({ videos, truncated: false, failed: false }, 600_000);
  const pages = new PlayerPages({ index: null, parts: new Map(), list: shared.buffer });
  const at = (depth) => pages.part("d/".repeat(depth), "videos.json");
  publish();
  const first = Array.from({ length: 20 }, (_, depth) => at(depth));
  assert.ok(first.every((page, depth) => page === at(depth)));
  assert.ok(first[4] !== "pending" && first[19] === "pending");
  assert.notEqual(pages.part("none/", "videos.json"), "pending");
  publish();
  assert.notEqual(at(19), "pending");
});
