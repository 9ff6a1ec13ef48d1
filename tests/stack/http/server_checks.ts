/** Run by server_test.ts, beside the server. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gunzipSync } from "node:zlib";
import { parseMetrics, until } from "../../support/server.ts";
import { formatRequest, parseResponses, partsOf, pattern, playlist } from "./messages.ts";
import { open, readToEnd } from "./wire.ts";

const { urls, admin, pid, root, idleMs } = JSON.parse(Deno.args[0]);
const CLOSE = { Connection: "close" };
const LARGE = pattern(12 << 20);
Deno.writeFileSync(`${root}/large.mp4`, LARGE);

const metrics = async () => parseMetrics(await (await fetch(`${admin}/metrics`)).text());
const noBufferHeld = () =>
  until("the buffers to return", async () => (await metrics()).penstock_buffers_in_use === 0);

/** What the server's descriptors refer to. */
function descriptors() {
  return [...Deno.readDirSync(`/proc/${pid}/fd`)].flatMap(({ name }) => {
    try {
      return [Deno.readLinkSync(`/proc/${pid}/fd/${name}`)];
    } catch {
      return []; // It was closed meanwhile.
    }
  });
}

for (const url of urls) {
  const scheme = url.split(":")[0];
  const check = (name, body) => Deno.test(`${name} (${scheme})`, body);
  const write = (name, content, options = {}) =>
    Deno.writeFileSync(`${root}/${name}`, Buffer.from(content), options);
  const replace = (name, content) => {
    write(`${name}.tmp`, content);
    Deno.renameSync(`${root}/${name}.tmp`, `${root}/${name}`);
  };
  const start = (target, headers = {}) =>
    open(url, formatRequest(target, { ...headers, ...CLOSE }));
  const finish = async (connection, ...earlier) =>
    parseResponses(Buffer.concat([...earlier, await readToEnd(connection)]))[0];
  const get = async (target, headers = {}) => await finish(await start(target, headers));
  const readSome = async (connection) => {
    const bytes = new Uint8Array(1000);
    return bytes.subarray(0, await connection.read(bytes));
  };

  check("ranges across 2^31 and 2^32 of a 5 GiB file", async () => {
    const size = 5 * 2 ** 30;
    const offsets = [2 ** 31 - 70_001, 2 ** 32 - 70_001, size - 140_000];
    using file = Deno.openSync(`${root}/sparse.mp4`, { create: true, write: true });
    for (const offset of offsets) {
      file.seekSync(offset, Deno.SeekMode.Start);
      file.writeSync(pattern(140_000, offset));
    }
    const ranges = offsets.map((offset) => `${offset}-${offset + 139_999}`);
    const parts = offsets.map((at, i) => [`bytes ${ranges[i]}/${size}`, pattern(140_000, at)]);
    assert.deepEqual(partsOf(await get("/sparse.mp4", { Range: `bytes=${ranges}` })), parts);
    assert.deepEqual(partsOf(await get("/sparse.mp4", { Range: "bytes=-140000" })), [parts[2]]);
  });

  check("the next request sees a file made, grown, rewritten, replaced or deleted", async () => {
    for (const name of ["live.m3u8", "live.ts"]) {
      const tags = new Set();
      assert.equal((await get(`/${name}`)).status, 404);
      for (
        const [change, expected] of [
          [() => write(name, "one"), "one"],
          [() => write(name, "two", { append: true }), "onetwo"],
          [() => write(name, "ONETWO"), "ONETWO"],
          [() => replace(name, "onetwo"), "onetwo"],
        ]
      ) {
        // Some kernels stamp files with a clock that ticks every 10 ms.
        await new Promise((resolve) => setTimeout(resolve, 11));
        change();
        const { body, headers } = await get(`/${name}`, { "If-None-Match": [...tags].join() });
        assert.equal(body.toString(), expected);
        tags.add(headers.etag);
      }
      Deno.removeSync(`${root}/${name}`);
      assert.equal((await get(`/${name}`)).status, 404);
    }
  });

  check("a playlist that is being rewritten in place is always one whole edition", async () => {
    const editions = [playlist(2000, "a"), playlist(30, "b"), playlist(900, "c")];
    let turn = 0;
    const rewrite = () => write("busy.m3u8", editions[turn++ % editions.length]);
    rewrite();
    for (let i = 0; i < 40; i++) {
      const connection = await start("/busy.m3u8", { "Accept-Encoding": "gzip" });
      rewrite();
      const { status, body } = await finish(connection);
      // On a machine busy enough to stop the writer for a second, the server gives up waiting.
      if (status === 200 && body.length > 0) assert.ok(editions.includes(`${gunzipSync(body)}`));
      else assert.ok(Date.now() - Deno.statSync(`${root}/busy.m3u8`).mtime > 500, `${status}`);
    }
  });

  check("a paused download holds no buffer, and ends whole from the old file", async () => {
    write("paused.mp4", LARGE);
    const connection = await start("/paused.mp4");
    const first = await readSome(connection);
    replace("paused.mp4", "new");
    await new Promise((resolve) => setTimeout(resolve, 1.5 * idleMs));
    await noBufferHeld();
    assert.equal((await get("/paused.mp4")).body.toString(), "new");
    assert.ok((await finish(connection, first)).body.equals(LARGE));
  });

  check("an idle connection is closed in good order, behind its unread response", async () => {
    const connection = await open(url, formatRequest("/large.mp4", { Range: "bytes=0-29999" }));
    await new Promise((resolve) => setTimeout(resolve, 1.5 * idleMs));
    assert.deepEqual((await finish(connection)).body, pattern(30_000));
  });

  check("2,000 pipelined requests are answered in order", async () => {
    const requests = Array.from({ length: 2000 }, (_, i) => {
      return formatRequest("/large.mp4", { Range: `bytes=${i}-${i}`, ...i === 1999 ? CLOSE : {} });
    });
    const responses = parseResponses(await readToEnd(await open(url, requests.join(""))));
    assert.deepEqual(Buffer.concat(responses.map(({ body }) => body)), pattern(2000));
  });

  check("an error reaches a client that is still sending", async () => {
    const body = formatRequest("/large.mp4").repeat(2000);
    const post = formatRequest("/large.mp4", { "Content-Length": body.length }, "POST");
    for (const [text, status] of [[post + body, 405], [`GET /${"a".repeat(50_000)}`, 414]]) {
      const responses = parseResponses(await readToEnd(await open(url, text)));
      assert.deepEqual(responses.map(({ status }) => status), [status]);
    }
  });

  check("nothing outside the root is served", async () => {
    const links = ["/link", "/up/secret", "/up/none"];
    for (const target of [...links, "/../secret", "/%2e%2e/secret", "/%", "/%00"]) {
      const { status, body } = await get(target);
      assert.equal(status, links.includes(target) ? 404 : 400, target);
      assert.ok(!body.includes("outside"), target);
    }
  });

  check("1,000 seeks, each a reset, leave nothing held and harm no other client", async () => {
    // Reading the metrics takes a descriptor of its own, which is kept.
    await noBufferHeld();
    const before = descriptors().length;
    const seek = async (lane) => {
      for (let i = lane; i < 1000; i += 4) {
        // Closing with bytes unread is a reset.
        using connection = await start("/large.mp4", { Range: `bytes=${i * 9973}-` });
        await readSome(connection);
      }
    };
    const [whole] = await Promise.all([get("/large.mp4"), ...[0, 1, 2, 3].map(seek)]);
    assert.ok(whole.body.equals(LARGE));
    await noBufferHeld();
    await until(
      "the connections to go",
      async () => (await metrics()).penstock_open_connections === 0,
    );
    await until("the descriptors to close", () => {
      const now = descriptors();
      return now.length <= before && !now.some((path) => path.startsWith(`${root}/`));
    });
  });
}
