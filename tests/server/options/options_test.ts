/** Flags, configuration files and the checking of options. No server is started. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { parseConfig } from "../../../cli/config_file.ts";
import { help } from "../../../cli/serve.ts";
import { FLAGS, serveOptions } from "../../../cli/serve_options.ts";
import { OPTION_NAMES, settingsOf } from "../../../server/options/settings.ts";
import { parseDuration, parseRate, parseSize } from "../../../server/options/units.ts";
import { Scratch } from "../../support/scratch.ts";

async function settingsFrom(...args) {
  return settingsOf((await serveOptions(args)).options);
}

Deno.test("units", () => {
  const cases = [
    [parseSize, {
      "4096": 4096,
      "64K": 65_536,
      "1.5 GiB": 1.5 * 2 ** 30,
      "10MB": 1e7,
      "4g": 2 ** 32,
    }],
    [parseDuration, { "0": 0, "250ms": 250, "1.5s": 1500, "5m": 3e5, "2 h": 72e5, "1d": 864e5 }],
    [parseRate, {
      "20Mbit/s": 25e5,
      "20Mbps": 25e5,
      "20Mb/s": 25e5,
      "20MB/s": 2e7,
      "1KiB/s": 1024,
    }],
  ];
  for (const [parse, values] of cases) {
    for (const [text, value] of Object.entries(values)) assert.equal(parse(text), value, text);
    for (const text of ["", "-1", "1,5M", "1e3", "5x", "1constructor", "9".repeat(20)]) {
      assert.equal(parse(text), undefined, text);
    }
  }
  assert.equal(parseDuration("30"), undefined);
  assert.equal(parseRate("20M"), undefined);
});

Deno.test("defaults", () => {
  assert.partialDeepStrictEqual(settingsOf({}), {
    ...{ net: "auto", disk: "auto", port: 8080, tlsPort: null, browse: true },
    workers: Math.min(navigator.hardwareConcurrency, 16),
  });
  assert.equal(settingsOf({}).admin, undefined);
  assert.equal(settingsOf({ source: "videos" }).browse, false);
  assert.equal(settingsOf({ selfSigned: true }).tlsPort, 8443);
  assert.equal(settingsOf({ selfSigned: true, port: 0 }).tlsPort, 0);
  assert.deepEqual(settingsOf({ cert: "both.pem" }).key, ["both.pem"]);
  assert.deepEqual(settingsOf({ admin: "9090" }).admin, { hostname: "127.0.0.1", port: 9090 });
  assert.deepEqual(settingsOf({ admin: "[::1]:1" }).admin, { hostname: "::1", port: 1 });
  assert.equal(settingsOf({ port: undefined, limits: { buffers: undefined } }).port, 8080);
});

Deno.test("a mistake names its key and what was expected", () => {
  const cases = [
    [null, "options: expected an object, found null"],
    [
      { port: "80" },
      'port: expected a port from 0 to 65535, found "80"; write it without the quotes',
    ],
    [{ workers: 1.5 }, "workers: expected a whole number from 1 to 256, found 1.5"],
    [{ congestion: "reno" }, 'congestion: expected cubic or bbr, found "reno"'],
    [{ address: ["::1", "1.2.3"] }, /^address: expected an address, .* found "1.2.3"$/],
    [{ gateway: "10.0.0.1/8" }, 'gateway: expected an IP address, found "10.0.0.1/8"'],
    [{ drainTimeout: 30 }, /^drainTimeout: expected a time with its unit, .* found 30$/],
    [{ rateCap: "20M" }, /^rateCap: expected a rate with its unit/],
    [{ corsOrigin: "example.com" }, /^corsOrigin: expected \* or an origin/],
    [{ "tls-port": 1 }, "tls-port: there is no such option (did you mean tlsPort?)"],
    [{ connections: 1 }, /did you mean limits\.connections/],
    [{ limits: { bufers: 1 } }, "limits.bufers: there is no such limit (did you mean buffers?)"],
    [{ limits: { bufferSize: "1K" } }, /^limits.bufferSize: expected a size from 32KiB to 4MiB/],
    [{ limits: { bufferSize: "100kB" } }, /^limits.bufferSize: expected a multiple of 4KiB/],
    [{ limits: { buffers: 30_000 } }, /^limits.buffers: .* exceed 1GiB$/],
    [{ key: "k" }, "key: needs cert"],
    [{ tlsPort: 443 }, "tlsPort: needs cert or selfSigned"],
    [{ cert: ["a", "b"], key: "k" }, "key: expected one for each cert, found 1 for 2"],
    [{ selfSigned: true, port: 8443 }, "port: HTTP and HTTPS cannot share 8443"],
    [{ net: "kernel", pcap: "p" }, "pcap: needs a link other than kernel sockets"],
    [{ source: [] }, /^source: the list is empty/],
    // No secret is ever shown.
    [{ cert: "c", key: "-----BEGIN X" }, "key: expected the path of a PEM file, found its text"],
    [{ signingKey: [1234567] }, "signingKey: expected a secret"],
    [{ signingKey: [] }, /^signingKey: the list is empty/],
  ];
  for (const [options, message] of cases) {
    assert.throws(() => settingsOf(options), { name: "OptionsError", message });
  }
});

Deno.test("flags override the file, whose paths start from its own directory", async () => {
  using files = new Scratch({
    "etc/penstock.json": JSON.stringify({
      ...{ source: ["../a.img", "/dev/b"], cert: "tls/c.pem", key: "tls/k.pem", accessLog: "-" },
      ...{ port: 1, tlsPort: 2, browse: true, address: ["10.0.0.1", "10.0.0.2"] },
      limits: { connections: 3, idleTimeout: "4s" },
    }),
  });
  const config = ["--config", files.at("etc/penstock.json")];
  const file = await settingsFrom(...config);
  assert.deepEqual(file.source, [files.at("a.img"), "/dev/b"]);
  assert.deepEqual([file.cert, file.accessLog], [[files.at("etc/tls/c.pem")], "-"]);

  const both = await settingsFrom(
    ...["videos", "--port=5", "--no-browse", "--no-cors", "--address", "::1", "--self-signed"],
    ...[...config, "--limit", "connections=6"],
  );
  const { source, port, tlsPort, browse, corsOrigin, address, cert, limits } = both;
  assert.deepEqual(
    [source, port, tlsPort, browse, corsOrigin, address, cert],
    [["videos"], 5, 2, false, [], ["::1"], []],
  );
  assert.deepEqual([limits.connections, limits.idleTimeoutMs], [6, 4000]);
  assert.deepEqual((await settingsFrom(...config, "--cert", "both.pem")).key, ["both.pem"]);
});

Deno.test("a mistake is blamed on the flag or the file that made it", async () => {
  using files = new Scratch({ "c.json": '{"limits": {"ranges": 0}}' });
  const cases = [
    [["--tls-port", "http"], '--tls-port: expected a port from 0 to 65535, found "http"'],
    [["--tls-port", "1"], "--tls-port: needs --cert or --self-signed"],
    [["--limit", "ranges=x"], /^--limit ranges: expected a whole number/],
    [["--limit", "ranges"], '--limit: expected NAME=VALUE, found "ranges"'],
    [["--limit", "buffers=9", "--config", files.at("c.json")], /c\.json: limits\.ranges: expected/],
    [["--prot", "1"], "Unknown flag --prot (did you mean --port?)"],
    [["--host", "::"], "Unknown flag --host (did you mean --address?)"],
    [["-p", "80"], "Unknown flag -p (did you mean --port?)"],
    [["--root", "."], "Unknown flag --root (give the directory with no flag before it)"],
    [["--port", "false"], /found "false"$/],
    ...[
      [{ port: "8080" }, /port: .* found "8080"; write it without the quotes$/],
      [{ browse: "true" }, /without the quotes$/],
      [{ limits: { connections: "9" } }, /without the quotes$/],
      [{ port: "99999" }, /found "99999"$/],
      [{ admin: 9090 }, /found 9090; write it in quotes$/],
      [{ host: "::" }, /did you mean address/],
      [{ ssl_certificate: "c" }, /did you mean cert/],
    ].map(([keys, message], index) => [
      ["--config", files.write(`${index}.json`, JSON.stringify(keys))],
      message,
    ]),
    [["--port"], "--port needs a value"],
    [["--cert", "--key", "k"], "--cert needs a value"],
    [["--port", "1", "--port", "2"], "--port is given twice, but takes one value"],
    [["--browse=no"], "--browse takes no value"],
  ];
  for (const [args, message] of cases) {
    await assert.rejects(serveOptions(args), { name: "UsageError", message });
  }
});

Deno.test("a file means the same however it was saved", () => {
  const text = '{\n  // Vidéos\n  "source": "vidéos", /* or */\n  "address": ["::1",],\n}\n';
  const utf16 = (text) => Buffer.from(text, "utf16le");
  const forms = [
    ...[text, `\ufeff${text}`, text.replaceAll("\n", "\r\n"), text.replaceAll("\n", "\r")],
    ...[utf16(text), utf16(`\ufeff${text}`), utf16(text).swap16(), utf16(`\ufeff${text}`).swap16()],
    Buffer.concat([Buffer.from("// café\n", "latin1"), Buffer.from(text)]),
  ];
  for (const form of forms) {
    assert.deepEqual(parseConfig(Buffer.from(form), "f"), { source: "vidéos", address: ["::1"] });
  }
});

Deno.test("a file that cannot be read safely says where and why", () => {
  const cases = [
    ['{\r\n "port": 1\r\n "net": "tap"}', "f, line 3, column 2: comma expected"],
    ['{"port": 1,\n "port": 2}', "f, line 2, column 2: port is given twice"],
    ["{“port”: 1}", /^f, line 1, column 2: found “port”, but .* straight double quotes/],
    ['{"port": NaN}', "f, line 1, column 10: found NaN, which is not JSON"],
    ["{\u00a0}", /^f, line 1, column 2: found a special space/],
    ['{"source": "media\\new"}', /^f, line 1, column 12: .* write \\\\ for \\$/],
    [Buffer.from('{"source": "vidéos"}', "latin1"), /column 12: .* save the file as UTF-8$/],
    [Buffer.from([0xff, 0xfe, 0, 0, 0x7b, 0, 0, 0]), /^f: it is UTF-32/],
    ["[]", "f, line 1, column 1: expected an object in { }"],
    [" \n", /^f: the file is empty/],
    ["[".repeat(500_000), "f: it is nested too deeply"],
  ];
  for (const [content, message] of cases) {
    assert.throws(() => parseConfig(Buffer.from(content), "f"), { name: "UsageError", message });
  }
});

Deno.test("the help and the manual name every flag and key", () => {
  const manual = Deno.readTextFileSync(new URL("../../../docs/configuration.md", import.meta.url));
  for (const flag of Object.keys(FLAGS)) {
    assert.match(help, new RegExp(`^  --(no-)?${flag} `, "m"));
    assert.match(manual, new RegExp(`\`--(no-)?${flag}[ \`]`));
  }
  assert.deepEqual(OPTION_NAMES.filter((key) => !manual.includes(`| \`${key}\``)), []);
  const example = /```jsonc\n(.*?)```/s.exec(manual)[1];
  assert.equal(settingsOf(parseConfig(Buffer.from(example), "example")).tlsPort, 443);
});
