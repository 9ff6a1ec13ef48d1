/** Real clients against the real server, on both transports. Every client verifies the chain. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { fileURLToPath } from "node:url";
import { Random } from "../support/seeded.ts";
import { onBothTransports } from "../support/server.ts";
import { suiteName, TLS_CIPHERS, TLS_VERSIONS } from "../support/tls_client.ts";
import { sharedPki } from "./pki.ts";

const NODE_CLIENT = fileURLToPath(new URL("./node_client.mjs", import.meta.url));
const GNUTLS_CIPHERS = {
  aes128: "AES-128-GCM",
  aes256: "AES-256-GCM",
  chacha20: "CHACHA20-POLY1305",
};
const BODY = Buffer.from(new Random(1).bytes(300_001));

const pki = sharedPki();
const names = ["localhost", "127.0.0.1", "127.80.0.2"];
const certificates = [pki.leaf(names), pki.leaf(names, "rsa")]
  .flatMap(({ cert, key }) => ["--cert", cert, "--key", key]);
const root = pki.root.cert;
const site = `${pki.directory}/site`;
Deno.mkdirSync(site);
Deno.writeFileSync(`${site}/clip.mp4`, BODY);

/** TLS 1.3's suites leave the certificate's type open, and TLS 1.2's name it. */
const SUITES = TLS_VERSIONS.flatMap((version) =>
  TLS_CIPHERS.flatMap((cipher) =>
    (version === "1.3" ? ["ECDSA"] : ["ECDSA", "RSA"]).map((signature) => (
      { version, cipher, signature, name: suiteName(version, cipher, signature) }
    ))
  )
);

async function succeed(server, words, options) {
  const result = await server.run(["timeout", "60", ...words], options);
  assert.equal(result.code, 0, `${words.join(" ")}: ${result.stderr}`);
  return result;
}

/** Gives a client a request for `length` bytes on its standard input, and checks the response. */
async function converse(server, words, { length = BODY.length, preface = "" } = {}) {
  const request = pki.write(
    `${preface}GET /clip.mp4 HTTP/1.1\r\nHost: localhost\r\nRange: bytes=0-${length - 1}\r\n` +
      "Connection: close\r\n\r\n",
  );
  const result = await succeed(server, ["sh", "-c", 'exec "$@" <"$0"', request, ...words]);
  const response = Buffer.from(result.bytes);
  const body = response.subarray(response.indexOf("\r\n\r\n") + 4);
  assert.match(response.toString("latin1", 0, 20), /^HTTP\/1.1 206/);
  assert.ok(body.equals(BODY.subarray(0, length)), words.join(" "));
  return result;
}

async function curl(server, trusted, ...args) {
  const words = ["curl", "-sSv", "--noproxy", "*", "--cacert", trusted, ...args];
  const { bytes, stderr } = await succeed(server, [...words, `${server.https}/clip.mp4`]);
  assert.ok(BODY.equals(bytes));
  return stderr;
}

async function sClient(server, ...args) {
  const { stderr } = await converse(server, [
    ...["openssl", "s_client", "-brief", "-ign_eof", "-connect", new URL(server.https).host],
    ...["-CAfile", root, "-verify_return_error", ...args],
  ]);
  return stderr;
}

async function gnutls(server, priority, ...args) {
  const { hostname, port } = new URL(server.https);
  const log = pki.write("");
  const words = ["gnutls-cli", "--x509cafile", root, "--logfile", log, "--priority", priority];
  await converse(server, [...words, ...args, "-p", port, hostname], {
    // It prints with a system call for each byte.
    length: 40_001,
    preface: args.includes("--inline-commands") ? "^rekey^\n" : "",
  });
  return Deno.readTextFileSync(log);
}

const suiteFlags = ({ version, name }) =>
  version === "1.3" ? ["-tls1_3", "-ciphersuites", name] : ["-tls1_2", "-cipher", name];

onBothTransports("real clients get exact bytes", async ({ t, start }) => {
  await using server = await start([site, ...certificates]);

  await t.step("curl, with each suite", async () => {
    for (const { version, name } of SUITES) {
      const choice = [version === "1.3" ? "--tls13-ciphers" : "--ciphers", name];
      const log = await curl(server, root, `--tlsv${version}`, "--tls-max", version, ...choice);
      assert.ok(log.includes(`TLSv${version} / ${name}`), log);
    }
  });

  await t.step("openssl s_client, with each suite", async () => {
    for (const suite of SUITES) {
      assert.match(await sClient(server, ...suiteFlags(suite)), RegExp(`suite: ${suite.name}\n`));
    }
  });

  await t.step("gnutls-cli, with each suite", async () => {
    for (const { version, cipher, signature } of SUITES) {
      const exchange = version === "1.2" ? `:-KX-ALL:+ECDHE-${signature}` : "";
      const only = `-VERS-ALL:+VERS-TLS${version}:-CIPHER-ALL:+${GNUTLS_CIPHERS[cipher]}`;
      assert.match(
        await gnutls(server, `NORMAL:${only}${exchange}`),
        RegExp(`Description: \\(TLS${version}.*\\(${signature}.*\\(${GNUTLS_CIPHERS[cipher]}\\)`),
      );
    }
  });

  await t.step("Node, with each suite, fresh and resumed", async () => {
    const suites = SUITES.map(({ name }) => name);
    const args = [`${server.https}/clip.mp4`, root, `${site}/clip.mp4`, ...suites];
    const { stdout } = await succeed(server, ["node", NODE_CLIENT, ...args]);
    assert.deepEqual(
      stdout.trim().split("\n"),
      suites.flatMap((name) => [`${name} fresh exact`, `${name} resumed exact`]),
    );
  });

  await t.step("Deno's fetch, which has no choice of suite", async () => {
    const script = `const response = await fetch("${server.https}/clip.mp4");
      await response.body.pipeTo(Deno.stdout.writable);`;
    const words = [Deno.execPath(), "eval", "--no-config", "--cert", root, script];
    assert.ok(BODY.equals((await succeed(server, words, { env: { NO_PROXY: "*" } })).bytes));
  });

  await t.step(
    "small records, resumption, a large hello, a retried one, rekeying",
    async () => {
      for (const version of TLS_VERSIONS) {
        const priority = `NORMAL:-VERS-ALL:+VERS-TLS${version}`;
        await sClient(server, `-tls${version.replace(".", "_")}`, "-maxfraglen", "512");
        await gnutls(server, priority, "--recordsize", "1024");
        assert.match(await gnutls(server, priority, "--resume"), /This is a resumed session/);
      }
      await sClient(server, "-alpn", `${`${"x".repeat(220)},`.repeat(7)}http/1.1`);
      assert.match(await sClient(server, "-groups", "X448:P-384"), /Temp Key: ECDH, secp384r1/);
      assert.match(await gnutls(server, "NORMAL", "--inline-commands"), /Rekey was completed/);
    },
  );

  await t.step("no session failed", async () => {
    const drops = Object.entries(await server.metrics()).filter(([name]) => /"tls_/.test(name));
    assert.deepEqual(drops.map(([, count]) => count), [0, 0, 0, 0]);
  });

  await t.step("plain HTTP on the HTTPS port is told so", async () => {
    const { stdout } = await server.curl(server.https.replace("https:", "http:"));
    assert.match(stdout, /speaks HTTPS/);
  });
});

onBothTransports(
  "two workers on OpenSSL's ciphers, with keys that wear out",
  async ({ t, start }) => {
    const keyLog = pki.write("");
    await using server = await start([site, ...certificates, "--workers", "2"], {
      config: { limits: { recordsPerKey: 4 } },
      env: { PENSTOCK_CIPHER: "openssl", SSLKEYLOGFILE: keyLog },
    });

    await t.step("KeyUpdates come in the middle of a download", async () => {
      const messages = pki.write("");
      await sClient(server, "-msg", "-msgfile", messages);
      assert.match(Deno.readTextFileSync(messages), /<<< .*KeyUpdate[^]*<<< .*close_notify/);
      await gnutls(server, "NORMAL");
      await curl(server, root);
    });

    await t.step("the key log has what the client's has", async () => {
      const clientLog = pki.write("");
      await sClient(server, "-keylogfile", clientLog);
      const lines = Deno.readTextFileSync(clientLog).match(/^\w+(_SECRET|_SECRET_0) .*$/gm);
      assert.equal(lines.length, 5);
      for (const line of lines) {
        assert.ok(Deno.readTextFileSync(keyLog).includes(`${line}\n`), line);
      }
    });

    await t.step("a ticket resumes on whichever worker takes the connection", async () => {
      const session = pki.write("");
      await sClient(server, "-sess_out", session);
      for (let i = 0; i < 8; i++) await sClient(server, "-sess_in", session);
      assert.equal((await server.metrics()).penstock_tls_resumed_handshakes_total, 8);
    });
  },
);

onBothTransports(
  "a client that is given the self-signed certificate trusts it",
  async ({ start }) => {
    await using server = await start([site, "--self-signed"]);
    const words = ["openssl", "s_client", "-connect", new URL(server.https).host];
    const { stdout } = await succeed(server, words, { stdin: "null" });
    await curl(server, pki.write(stdout.match(/-----BEGIN.*?-----END CERTIFICATE-----/s)[0]));
  },
);
