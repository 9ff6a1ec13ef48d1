import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { addToVolume, checkVolume, removeFromVolume } from "../../../storage/volume/mod.ts";
import { withSeed } from "../../support/seeded.ts";
import { onBothTransports, startServer } from "../../support/server.ts";
import { MiB, Scratch, stamped, tagOf } from "./scratch.ts";

const CHANGES = Deno.env.get("PENSTOCK_LONG") === "1" ? 200 : 24;
const NAMES = 4;

/** A version's tag gives its name and its size, so a body can be checked on its own. */
function version(tag) {
  return stamped(tag, 200_000 + tag * 7919 % 100_000);
}

function treeOf(tags) {
  return Object.fromEntries(tags.map((tag) => [`${tag % NAMES}.ts`, version(tag)]));
}

Deno.test("a volume is served like a directory, and follows add and rm at once", async () => {
  using scratch = new Scratch();
  const film = stamped(1, MiB + 1);
  const files = { "show/index.html": "hello", "show/é +.mp4": film, empty: "" };
  const disks = await scratch.volume(files, { members: 2, sizeBytes: 4 * MiB });
  await using server = await startServer([disks.toReversed().join(",")]);
  const get = async (path, headers) => {
    const response = await fetch(`${server.http}/${path}`, { headers, redirect: "manual" });
    return Object.assign(response, { content: Buffer.from(await response.arrayBuffer()) });
  };
  assert.equal((await get("show")).status, 301);
  assert.equal(String((await get("show/")).content), "hello");
  assert.equal((await get("empty")).headers.get("content-length"), "0");
  const part = await get("show/é +.mp4", { range: "bytes=4095-" });
  assert(part.content.equals(film.subarray(4095)));
  assert.equal((await get("new.ts")).status, 404);

  await addToVolume(disks, scratch.tree({ "new.ts": "one" }));
  const first = await get("new.ts");
  await addToVolume(disks, scratch.tree({ "new.ts": "two" }));
  const second = await get("new.ts", { "if-none-match": first.headers.get("etag") });
  assert.deepEqual([first.content, second.content].map(String), ["one", "two"]);
  await removeFromVolume(disks, ["new.ts", "show"], { recursive: true });
  assert.deepEqual([(await get("new.ts")).status, (await get("show")).status], [404, 404]);
});

onBothTransports(
  "replacing and removing under load never sends a byte of the wrong file",
  ({ start, namespace }) =>
    withSeed(async (random) => {
      using scratch = new Scratch();
      const disks = await scratch.volume(treeOf([0, 1, 2, 3]), { members: 2, sizeBytes: 2 * MiB });
      await using server = await start([...disks, "--self-signed", "--workers", "2"]);
      await using second = await start(disks);
      // Loss makes our TCP read again, some time after the first read.
      namespace?.nft(`table inet loss { chain in { type filter hook input priority 0;
        iifname != "lo" numgen random mod 100 < 5 drop; }; }`);
      const seen = new Set();
      let writing = true;
      const view = async (url, viewer) => {
        while (writing) {
          const name = random.between(0, NAMES - 1);
          const slowly = viewer % 2 ? ["--limit-rate", "600K"] : [];
          const { code, bytes, stderr } = await server.curl(...slowly, `${url}/${name}.ts`);
          assert.equal(code, 0, stderr);
          if (Buffer.from(bytes).toString("latin1", 0, 3) === "404") continue;
          const tag = tagOf(bytes);
          assert(tag % NAMES === name && Buffer.compare(bytes, version(tag)) === 0, `tag ${tag}`);
          seen.add(tag);
        }
      };
      const write = async () => {
        for (let tag = NAMES; tag < NAMES + CHANGES || seen.size <= 2 * NAMES; tag++) {
          if (!writing) return;
          if (random.chance(0.3)) await removeFromVolume(disks, `${tag % NAMES}.ts`);
          await addToVolume(disks, scratch.tree(treeOf([tag])));
        }
      };
      const urls = [server.http, server.http, server.https, second.http];
      const tasks = [write(), ...urls.map(view)].map((task) => task.finally(() => writing = false));
      for (const result of await Promise.allSettled(tasks)) assert.ifError(result.reason);
      assert.deepEqual((await checkVolume(disks)).problems, []);
      if (namespace) assert((await server.metrics()).penstock_refetch_bytes_total > 0);
    }),
);

Deno.test("a paused viewer ends from the removed file; a killed server holds nothing", async () => {
  using scratch = new Scratch();
  const film = stamped(1, 24 * MiB);
  const disks = await scratch.volume({ film }, { sizeBytes: 50 * MiB });
  await using server = await startServer(disks);
  const [finishing, abandoned] = await Promise.all([0, 1].map(() => fetch(`${server.http}/film`)));
  await removeFromVolume(disks, "film");
  await addToVolume(disks, scratch.tree({ film: stamped(2, 24 * MiB) }));
  const third = scratch.tree({ third: stamped(3, 24 * MiB) });
  await assert.rejects(addToVolume(disks, third), /24 MiB of removed files will be free when/);
  assert.equal(Buffer.compare(await finishing.bytes(), film), 0);
  server.signal("SIGKILL");
  await server.exited();
  await addToVolume(disks, third);
  await assert.rejects(abandoned.bytes());
});
