/** Two nodes with copies made by rsync, behind nginx's slice cache and behind Varnish. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { toolPath } from "../../tasks/packages.ts";
import { Scratch } from "../support/scratch.ts";
import { Random } from "../support/seeded.ts";
import { runProgram, startServer, until } from "../support/server.ts";

const MiB = 1 << 20;
const FILM = Buffer.from(new Random(1).bytes(3 * MiB + 12_345));

/** Each gives the command for a cache that listens on `socket` and asks the nodes in turn. */
const CACHES = {
  nginx(files, socket, nodes) {
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    files.write(
      "nginx/nginx.conf",
      `daemon off; master_process off; pid nginx.pid; events {}
      http {
        access_log off;
        ${temporary.map((name) => `${name}_temp_path ${name};`).join(" ")}
        proxy_cache_path cache keys_zone=films:1m;
        upstream nodes { ${nodes.map(({ host }) => `server ${host};`).join(" ")} }
        server {
          listen unix:${socket};
          location / {
            slice 1m;
            proxy_cache films;
            proxy_cache_key $request_uri$slice_range;
            proxy_cache_revalidate on;
            proxy_set_header Range $slice_range;
            proxy_http_version 1.1;
            proxy_pass http://nodes;
          }
        }
      }`,
    );
    return ["nginx", "-p", files.at("nginx"), "-c", "nginx.conf", "-e", "stderr"];
  },
  Varnish(files, socket, nodes) {
    const backends = nodes.map(({ hostname, port }, index) =>
      `backend node${index} { .host = "${hostname}"; .port = "${port}"; }`
    );
    const config = files.write(
      "varnish.vcl",
      `vcl 4.1;
      import directors;
      ${backends.join("\n")}
      sub vcl_init {
        new nodes = directors.round_robin();
        nodes.add_backend(node0);
        nodes.add_backend(node1);
      }
      sub vcl_recv { set req.backend_hint = nodes.backend(); }`,
    );
    return [
      ...["varnishd", "-F", "-j", "none", "-T", "none", "-n", files.at("varnish"), "-f", config],
      ...["-a", socket, "-s", "malloc,64m", "-p", "vsl_space=1m", "-p", "thread_pool_min=10"],
    ];
  },
};

async function startCache(kind, files, nodes) {
  const socket = files.at(`${kind}.sock`);
  const [program, ...args] = CACHES[kind](files, socket, nodes.map(({ http }) => new URL(http)));
  // Varnish has its own allocator, which a sanitizer's must not displace.
  const env = { PATH: toolPath(), LD_PRELOAD: "" };
  const child = new Deno.Command(program, { args, env, stdin: "null", stdout: "null" }).spawn();
  await using stack = new AsyncDisposableStack();
  stack.use(child);

  const curl = (target, headers = []) =>
    runProgram([
      ...["curl", "-sS", "--noproxy", "*", "--max-time", "60", "--unix-socket", socket],
      ...headers.flatMap((header) => ["-H", header]),
      ...["-w", "%{stderr}%{http_code} %header{etag}", `http://localhost${target}`],
    ]);
  await until(`${kind} to answer`, async () => existsSync(socket) && (await curl("/")).code === 0);
  const owned = stack.move();
  return {
    async get(target, ...headers) {
      const { code, stderr, bytes } = await curl(target, headers);
      assert.equal(code, 0, `${kind}, ${target}: ${stderr}`);
      const [status, tag] = stderr.split(" ");
      return { status: Number(status), tag, body: Buffer.from(bytes) };
    },
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

Deno.test("two nodes serve whole films through a cache", async (t) => {
  using files = new Scratch({ "one/film.mp4": FILM });
  Deno.utimeSync(files.at("one/film.mp4"), 1.7e9, 1.7e9);
  async function copy() {
    // Without --checksum, rsync passes over a change within the same second.
    const words = ["rsync", "-a", "--checksum", files.at("one/"), files.at("two")];
    const { code, stderr } = await runProgram(words);
    assert.equal(code, 0, stderr);
  }
  await copy();
  await using one = await startServer([files.at("one")]);
  await using two = await startServer([files.at("two")]);
  async function answered(node) {
    const metrics = await node.metrics();
    const count = (status) => metrics[`penstock_responses_total{status="${status}"}`] ?? 0;
    return count(200) + count(206);
  }

  for (const [index, kind] of Object.keys(CACHES).entries()) {
    await using cache = await startCache(kind, files, [one, two]);

    await t.step(`${kind}: a film is whole and resumes, across a chown`, async () => {
      const before = [await answered(one), await answered(two)];
      const start = await cache.get("/film.mp4", `Range: bytes=0-${MiB + 99}`);
      for (const node of ["one", "two"]) {
        Deno.chownSync(files.at(`${node}/film.mp4`), Deno.uid() || 1000 + index, null);
        // Each query is new to the cache, which therefore goes to the next node.
        for (const query of ["", `?${node}=1`, `?${node}=2`]) {
          const resume = [`Range: bytes=${MiB + 100}-`, `If-Range: ${start.tag}`];
          const rest = await cache.get(`/film.mp4${query}`, ...resume);
          assert.equal(rest.status, 206);
          assert.ok(Buffer.concat([start.body, rest.body]).equals(FILM));
          assert.ok((await cache.get(`/film.mp4${query}`)).body.equals(FILM));
        }
      }
      assert.ok(await answered(one) > before[0] && await answered(two) > before[1]);
    });

    await t.step(`${kind}: a stump and an old broadcast give way`, async () => {
      const playlist = (title) => `#EXTM3U\n#EXTINF:2,${title}\n0.ts\n`;
      const [old, restarted] = [FILM.subarray(0, 90_000), FILM.subarray(1, 90_001)];
      for (const [title, segment] of [["a", old.subarray(0, 188)], ["b", old], ["c", restarted]]) {
        files.write(`one/${kind}/0.ts`, segment);
        files.write(`one/${kind}/live.m3u8`, playlist(title));
        await copy();
        assert.equal((await cache.get(`/${kind}/live.m3u8`)).body.toString(), playlist(title));
        await until(`segment ${title}`, async () => {
          if ((await cache.get(`/${kind}/0.ts`)).body.equals(segment)) return true;
          await new Promise((resolve) => setTimeout(resolve, 300));
        });
      }
    });
  }
});
