import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hmac } from "../../../server/builtins.ts";
import { loadSigningKeys, signUrl } from "../../../server/main/signing.ts";
import { runCli, runProgram } from "../../support/server.ts";
import { Rig, START_MS } from "./harness.ts";

const [KEY, OLD_KEY, OTHER_KEY] = ["new", "old", "other"].map((word) => word.repeat(8));
const NAMES = ["show/a.m3u8", "show/1.ts", "show/hd/1.ts", "show2/1.ts", "top.mp4", "é %/1.ts"];

function signedRig(more = {}) {
  const files = Object.fromEntries([...NAMES, "show/.secret"].map((name) => [name, name]));
  return new Rig({ files, options: { signingKeys: [KEY, OLD_KEY] }, ...more });
}

function sign(path, options = {}) {
  return signUrl(path, { key: KEY, expires: new Date(START_MS + 60_000), ...options });
}

const token = (path, options = {}) => sign(path, options).match(/^\/[^/]+/)[0];

Deno.test("a token covers its directory and nothing else, on a used connection or a new one", () => {
  const rig = signedRig();
  const client = rig.connect();
  const show = token("/show/a.m3u8");
  const allowed = ["/show/a.m3u8", "/show/1.ts?CMCD=x", "/show/hd/1.ts", "/sh%6fw//1.ts"];
  const refused = [
    ...["/show2/1.ts", "/top.mp4", "/", "/none/1.ts", "", "/show/%", "/show/../top.mp4"],
    ...["/show/%2e%2E/top.mp4", "/show/..%2ftop.mp4", "/show%2f..%2ftop.mp4", "/show/.."],
    ...["/show/../../x", "/../show/1.ts", "/show/./1.ts", "/show/hd/../1.ts"],
  ];
  for (const path of refused) {
    for (const good of allowed) assert.equal(client.request(show + good).status, 200, good);
    const lookups = rig.lookups.length;
    for (const asker of [client, rig]) assert.equal(asker.request(show + path).status, 403, path);
    assert.equal(rig.lookups.length, lookups, "a refusal must not depend on what exists");
  }
  for (const path of ["/show/1.ts", "/", "/.well-known/x", `/x${show}/show/1.ts`]) {
    assert.equal(client.request(path).status, 403, path);
  }
  assert.equal(client.request(`${show}/show/.secret`).status, 404);
  assert.equal(client.request(`${show}/show`).headers.location, `${show}/show/`);
  assert.equal(client.request("/show/1.ts", { Origin: "null" }, "OPTIONS").status, 204);
});

Deno.test("a token with any one character changed is refused", () => {
  const rig = signedRig();
  const show = token("/show/1.ts");
  for (let at = 1; at < show.length; at++) {
    for (const other of ["0", "2", "A", "B", "_", ""].filter((other) => other !== show[at])) {
      const altered = show.slice(0, at) + other + show.slice(at + 1);
      assert.equal(rig.request(`${altered}/show/1.ts`).status, 403, altered);
    }
  }
});

Deno.test("a token expires on time, and no cache is told to outlive it", () => {
  const rig = signedRig();
  const client = rig.connect();
  const cache = () => client.request(sign("/show/1.ts")).headers["cache-control"];
  rig.advance(500);
  assert.equal(cache(), "public, max-age=59, must-revalidate");
  rig.advance(59_499);
  assert.equal(cache(), "no-cache");
  rig.advance(1);
  const { status, headers, body } = client.request(sign("/show/1.ts"));
  assert.deepEqual([status, headers["access-control-allow-origin"]], [403, "*"]);
  assert.match(body.toString(), /expired/);
});

Deno.test("any current key will do, and a withdrawn one stops at once", () => {
  const rig = signedRig();
  const client = rig.connect();
  const status = (key) => client.request(sign("/show/1.ts", { key })).status;
  assert.deepEqual([KEY, OTHER_KEY, OLD_KEY].map(status), [200, 403, 200]);
  rig.service.setSigningKeys([OTHER_KEY, KEY]);
  assert.deepEqual([OLD_KEY, KEY, OTHER_KEY].map(status), [403, 200, 200]);
});

Deno.test("a connection's token is verified once, and never logged", () => {
  let calls = 0;
  const log = [];
  const counted = (key, message) => (calls++, hmac(key, message));
  const client = signedRig({ hmac: counted, accessLog: (entry) => log.push(entry) }).connect();
  const url = sign("/show/1.ts");
  for (let i = 0; i < 3; i++) client.request(url, { Referer: `http://test${url}` });
  assert.equal(calls, 1);
  const hidden = `/~${START_MS / 1000 + 60}.1.-/show/1.ts`;
  assert.deepEqual([log[0].target, log[0].referer], [hidden, `http://test${hidden}`]);
});

Deno.test("signUrl takes URLs and paths as people write them, and a scope", () => {
  const rig = signedRig();
  for (
    const path of [
      "/é %25/1.ts",
      "%C3%A9%20%25/1.ts",
      "./é %25/1.ts",
      new URL("http://test/é %25/1.ts"),
    ]
  ) {
    assert.equal(rig.request(sign(path)).body.toString(), "é %/1.ts");
  }
  const show = token("/show/");
  assert.equal(
    sign("https://v.test:8443/show/1.ts?a#b"),
    `https://v.test:8443${show}/show/1.ts?a#b`,
  );
  assert.equal(sign(sign("/show/1.ts", { key: OTHER_KEY })), `${show}/show/1.ts`);
  assert.equal(token("/show/hd/1.ts", { scope: "/show/" }), show);
  const single = token("/top.mp4", { scope: "top.mp4" });
  assert.equal(rig.request(`${single}/top.mp4`).status, 200);
  assert.equal(rig.request(`${single}/show/1.ts`).status, 403);
  assert.equal(rig.request(`${token("/top.mp4")}/show/1.ts`).status, 200);

  for (
    const [path, options, message] of [
      ["/a", { key: "short" }, /16 or more characters/],
      ["/100%.mp4", {}, /write % as %25/],
      ...["/../a", "/free/../paid/a", "/free/..%2Fpaid/a", "/free/..%2Fx", "/free%2f%2E%2e/x"]
        .map((path) => [path, {}, /\.\. segment/]),
      ["/free/a", { scope: "/free/..%2F" }, /\.\. segment/],
      ["ftp://host/a", {}, /expected an HTTP URL/],
      ["/show2/a", { scope: "/show" }, /outside \/show/],
      ["/a", { expiresIn: "1h" }, /both/],
      ["/a", { expires: undefined, expiresIn: 60 }, /90m or 7d/],
      ["/a", { expires: new Date(NaN) }, /not a valid date/],
    ]
  ) assert.throws(() => sign(path, options), message);
});

Deno.test("a name pasted into a path cannot widen the token by the usual tricks", () => {
  for (const name of ["free?", "free#", "", "%2F", "%2f", "/", "?", "#", "free?a=", "a.b?"]) {
    assert.throws(() => sign(`/shows/${name}/index.m3u8`), TypeError, name);
    assert.throws(() => sign(`https://v.test/${name}/index.m3u8`), TypeError, name);
  }
  for (const scope of ["/show//", "/show/%2F"]) {
    assert.throws(() => sign("/show/1.ts", { scope }), /empty segment|encoded slash/);
  }
  const show = token("/show/");
  for (const path of ["/show/1.ts?next=/a//b%2F", "/show/?v=hd/a.m3u8", "/show/1.ts#t=10"]) {
    assert.equal(sign(path), show + path);
  }
  assert.equal(sign("/show//a?/b", { scope: "/show" }), `${show}/show/a?/b`);
});

Deno.test("a segment stays one name whatever it holds, or is refused", () => {
  const names = ["free?", "free#", "%2F", "%2e%2e", "a\\b", "é %", token("/show/").slice(1)];
  const files = Object.fromEntries(names.map((name) => [`${name}/1.ts`, name]));
  const rig = signedRig({ files: { ...files, "paid/1.ts": "paid" } });
  for (const name of names) {
    for (const exact of [false, true]) {
      const url = sign("/", { segments: [name, "1.ts"], exact });
      assert.equal(rig.request(url).body.toString(), name);
      assert.equal(rig.request(url.replace(/(?<=.)\/.*/, "/paid/1.ts")).status, 403);
    }
  }
  assert.equal(sign("/show?a", { segments: ["1.ts"] }), sign("/show/1.ts?a"));
  assert.equal(sign("/top.mp4", { exact: true }), sign("/top.mp4", { scope: "/top.mp4" }));
  for (const name of ["", ".", "..", "a/b", "\0", "\ud800", null, undefined]) {
    assert.throws(() => sign("/show", { segments: [name, "1.ts"] }), /name of one file/);
  }
  assert.throws(() => sign("/show/", { exact: true }), /path of a file/);
});

Deno.test("a token's tilde may be escaped, and is still not logged", () => {
  const log = [];
  const rig = signedRig({ accessLog: (entry) => log.push(entry.target) });
  for (const tilde of ["%7E", "%7e"]) {
    const escaped = token("/show/").replace("~", tilde);
    assert.equal(rig.request(`${escaped}/show/1.ts`).status, 200);
    assert.equal(rig.request(`${escaped}/top.mp4`).status, 403);
  }
  assert.match(log[0], /^\/%7E\d+\.1\.-\/show/);
});

Deno.test("an ACME challenge needs no token, and opens nothing else", () => {
  const acme = "/.well-known/acme-challenge";
  const names = [`${acme}/x-_9`, `${acme}/d/x`, `${acme}/index.html`, "/.well-known/x", "/top"];
  const files = Object.fromEntries(names.map((name) => [name.slice(1), name]));
  const client = signedRig({ files }).connect();
  assert.equal(client.request(`${acme}/x-_9`).status, 200);
  assert.equal(client.request(`${acme}/none`).status, 404);
  const tails = [
    "",
    "/",
    "/d/",
    "/..",
    "/../x",
    "/../../top",
    "/..%2f..%2ftop",
    "/%2e%2e",
    "/d%2fx",
  ];
  for (const path of [...names.slice(1), ...tails.map((tail) => acme + tail), `/a${acme}/x`]) {
    assert.equal(client.request(path).status, 403, path);
  }
});

Deno.test("the signature is what the manual tells other languages to compute", async () => {
  const script =
    `printf 'penstock-url-1\\n%s\\n%s' "$1" show/hd | openssl dgst -sha256 -hmac "$0" -binary`;
  const expires = String(START_MS / 1000 + 60);
  const { bytes } = await runProgram(["sh", "-c", script, KEY, expires]);
  assert.equal(token("/show/hd/"), `/~${expires}.2.${Buffer.from(bytes).toString("base64url")}`);
});

Deno.test("key files are read as people save them, and a bad one is named", async () => {
  const file = Deno.makeTempFileSync();
  const load = (content) => (Deno.writeFileSync(file, content), loadSigningKeys({ file }));
  try {
    const text = `\ufeff# Newest first, always\r\n${KEY} \r\n\r\n${OLD_KEY}`;
    for (const encoding of ["utf8", "utf16le"]) {
      assert.deepEqual(await load(Buffer.from(text, encoding)), [KEY, OLD_KEY]);
    }
    await assert.rejects(load(Buffer.from("# none\n")), /found 0/);
    await assert.rejects(
      load(Buffer.from(`${KEY}\nhunter2`)),
      ({ message }) => message.startsWith(`Signing key 2 in ${file}`) && !/hunter/.test(message),
    );
  } finally {
    Deno.removeSync(file);
  }
  await assert.rejects(loadSigningKeys({ file }), /Cannot read/);
});

Deno.test("the sign command prints URLs that the server accepts", async () => {
  const env = { PENSTOCK_SIGNING_KEYS: `${KEY},${OTHER_KEY}` };
  const run = (...args) => runCli(["sign", ...args], { env });
  const [signed, root, badTime, noKey] = await Promise.all([
    run("/show/a.m3u8", "--expires", "2031-01-01T00:00:00Z"),
    run("/top.mp4", "--expires-in", "2h"),
    run("/a", "--expires-in", "soon"),
    runCli(["sign", "/a"]),
  ]);
  assert.deepEqual([signedRig().request(signed.stdout.trim()).status, signed.stderr], [200, ""]);
  assert.match(root.stderr, /covers the root/);
  assert.ok(Math.abs(root.stdout.match(/\d+/)[0] - Date.now() / 1000 - 7200) < 600);
  assert.deepEqual([badTime.code, noKey.code], [2, 2]);
  assert.match(noKey.stderr, /PENSTOCK_SIGNING_KEYS/);
});
