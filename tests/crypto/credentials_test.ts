import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { X509Certificate } from "node:crypto";
import { bestCipherBackend } from "../../crypto/ciphers.ts";
import { prepareTls } from "../../crypto/credentials.ts";
import { suiteName, TLS_CIPHERS, TLS_VERSIONS } from "../support/tls_client.ts";
import { Bench, concat } from "./harness.ts";
import { sharedPki } from "./pki.ts";

const pki = sharedPki();
const ec = pki.leaf(["a.test"]);
const rsa = pki.leaf(["a.test"], "rsa");
const other = pki.leaf(["b.test", "*.b.test"], "p384");
const read = Deno.readTextFileSync;

const leafOf = (connection) => new X509Certificate(Buffer.from(connection.client.chain[0]));
const subject = (connection) => leafOf(connection).subject.replace("CN=", "");
const serving = async (...certificates) => new Bench(await prepareTls({ certificates }));

Deno.test("an RSA chain is sent whole, with every version and suite", async () => {
  using bench = await serving(rsa);
  for (const version of TLS_VERSIONS) {
    for (const cipher of TLS_CIPHERS) {
      const connection = bench.connect({ version, cipher });
      connection.send("hello");
      assert.equal(Buffer.from(connection.pump()).toString(), "hello");
      assert.equal(connection.client.suite, suiteName(version, cipher, "RSA"));
      assert.equal(connection.client.chain.length, 2);
    }
  }
});

Deno.test("the server name picks the certificate, and the client's signatures its type", async () => {
  const exact = pki.leaf(["Exact.b.test"], "ed25519");
  using bench = await serving(ec, other, rsa, exact);
  for (const version of TLS_VERSIONS) {
    for (
      const [serverName, signatures, expected] of [
        ["a.test", undefined, "a.test ec"],
        ["a.test", "rsa_pss_rsae_sha256", "a.test rsa"],
        ["B.Test.", undefined, "b.test p384"],
        ["cdn.b.test", undefined, "b.test p384"],
        ["exact.b.test", undefined, "Exact.b.test ed25519"],
        ["two.deep.b.test", undefined, "a.test ec"],
        [undefined, undefined, "a.test ec"],
        [undefined, "rsa_pss_rsae_sha256", "a.test rsa"],
      ]
    ) {
      assert.equal(subject(bench.connect({ version, serverName, signatures })), expected);
    }
  }
});

Deno.test("an ECDSA and an RSA certificate for an address are both offered", async () => {
  const pair = [pki.leaf(["192.0.2.1", "192.0.2.2"]), pki.leaf(["192.0.2.2", "192.0.2.1"], "rsa")];
  using bench = await serving(...pair);
  assert.equal(subject(bench.connect()), "192.0.2.1 ec");
  assert.equal(subject(bench.connect({ signatures: "rsa_pss_rsae_sha256" })), "192.0.2.2 rsa");
});

Deno.test("the server name is found in a hello that is spread over records", async () => {
  using bench = await serving(ec, other);
  const connection = bench.open({ serverName: "b.test" });
  const hello = connection.client.takeOutput().subarray(5);
  const cuts = [0, 1, 3, 100, 150, hello.length];
  connection.deliver(concat(
    cuts.slice(1).flatMap((end, index) => {
      const piece = hello.subarray(cuts[index], end);
      return [Uint8Array.of(22, 3, 1, piece.length >> 8, piece.length), piece];
    }),
  ));
  connection.pump();
  assert.equal(subject(connection), "b.test p384");
});

Deno.test("a reload changes new handshakes and disturbs no other", async () => {
  const previous = await prepareTls({ certificates: [ec] });
  using bench = new Bench(previous);
  const running = bench.connect();
  const halfway = bench.open({ version: "1.3", groups: "X448:X25519" });
  halfway.deliver();
  bench.runHandshakes();
  bench.server.reload(await prepareTls({ certificates: [other], previous }));
  halfway.pump();
  running.send("still here");
  assert.equal(running.pump().length, 10);
  assert.deepEqual([halfway, bench.connect()].map(subject), ["a.test ec", "b.test p384"]);
});

Deno.test("a self-signed certificate names the served addresses, and outlives a reload", async () => {
  const options = { selfSigned: true, addresses: ["10.1.2.3/24", "fd00::2/64", "0.0.0.0"] };
  const previous = await prepareTls(options);
  using bench = new Bench(await prepareTls({ ...options, previous }));
  const { chain } = bench.connect().client;
  const pem = pki.openssl("x509", "-inform", "DER", "-in", pki.write(chain[0]));
  assert.deepEqual(chain, previous.certificates[0].chain);
  assert.equal(
    read(pki.openssl("x509", "-in", pem, "-noout", "-ext", "subjectAltName")).split("\n")[1].trim(),
    "DNS:localhost, IP Address:127.0.0.1, IP Address:0:0:0:0:0:0:0:1, IP Address:10.1.2.3, " +
      "IP Address:FD00:0:0:0:0:0:0:2",
  );
});

Deno.test("PEM files work as people save them", async () => {
  const both = read(ec.key) + read(ec.cert);
  const traditional = (key) => pki.openssl("pkey", "-traditional", "-in", key);
  const parameters = read(pki.openssl("ecparam", "-name", "prime256v1"));
  for (
    const files of [
      { cert: pki.write(both) },
      { cert: pki.write(read(ec.cert) + read(ec.key)) },
      { cert: pki.write(both.replaceAll("\n", "\r\n")) },
      { cert: pki.write(`\ufeff${both}`) },
      { cert: pki.write(Buffer.from(`\ufeff${both}`, "utf16le")) },
      { cert: pki.write(Buffer.from(`\ufeff${both}`, "utf16le").swap16()) },
      { cert: pki.write(`Bag Attributes\n${both.replaceAll("-\n-", "--").trim()}`) },
      { cert: pki.write(both.replaceAll("\n", " \n  ")) },
      { cert: ec.cert, key: pki.write(parameters + read(traditional(ec.key))) },
      { cert: pki.write(both + parameters.replaceAll("EC ", "X9.42 DH ")) },
      { cert: rsa.cert, key: traditional(rsa.key) },
    ]
  ) {
    using bench = await serving(files);
    assert.equal(bench.connect().client.chain.length, 2);
  }
});

Deno.test("a bad file gets one line with its path and the cause", async () => {
  const encrypt = ["pkey", "-in", ec.key, "-aes128", "-passout", "pass:secret"];
  const [leaf, intermediate] = read(ec.cert).split(/(?=-----BEGIN)/);
  const loseLine = (text) => pki.write(text.split("\n").toSpliced(2, 1).join("\n"));
  for (
    const [change, cause] of [
      [{ cert: `${pki.directory}/none` }, /no such file/],
      [{ key: pki.directory }, /is a directory/],
      [{ cert: "/dev/zero" }, /larger than 1 MiB/],
      [{ cert: pki.write("") }, /is empty/],
      [{ cert: pki.write("hello") }, /not PEM/],
      [{ cert: pki.openssl("x509", "-in", ec.cert, "-outform", "DER") }, /is DER/],
      [{ key: pki.openssl("ec", "-in", ec.key, "-outform", "DER") }, /is DER/],
      [{ cert: ec.key }, /no certificate, only PRIVATE KEY/],
      [{ key: ec.cert }, /no private key, only CERTIFICATE/],
      [{ cert: pki.write(read(ec.cert).slice(0, -60)) }, /cut short/],
      [{ cert: pki.write(leaf.replace("MII", "M!I")) }, /not valid base64/],
      [{ cert: loseLine(leaf) }, /certificate 1 in it is damaged/],
      [{ cert: pki.write(intermediate + leaf) }, /certificate 2 in it, which must come first/],
      [{ key: loseLine(read(ec.key)) }, /private key is damaged/],
      [{ key: other.key }, /does not match the key/],
      [{ key: rsa.key }, /does not match the key/],
      [{ key: pki.write(read(ec.key) + read(rsa.key)) }, /2 private keys/],
      [{ key: pki.openssl(...encrypt) }, /is encrypted/],
      [{ key: pki.openssl(...encrypt, "-traditional") }, /is encrypted/],
      [pki.leaf(["a.test"], "rsa1024"), /key too small/],
      [pki.leaf(["a.test"], "p521"), /curve secp521r1/],
    ]
  ) {
    await assert.rejects(prepareTls({ certificates: [{ ...ec, ...change }] }), ({ message }) => {
      assert.match(message, cause);
      assert.match(message, /^Cannot use the .*$/);
      assert.ok(Object.values(change).some((path) => message.includes(path)), message);
      return true;
    });
  }
  await assert.rejects(prepareTls({}), /no certificate was given/);
});

Deno.test("an expired certificate is served, with a warning", async () => {
  const cert = pki.openssl("x509", "-in", ec.cert, "-signkey", ec.key, "-days", "0");
  const lines = [];
  await prepareTls({ certificates: [{ ...ec, cert }, other], log: (line) => lines.push(line) });
  assert.match(lines.join("\n"), /^The certificate \S+ expired on \d{4}-\d\d-\d\d$/);
});

Deno.test("a chain that clients would refuse gets a warning that names the fix", async () => {
  const [leaf, intermediate] = read(ec.cert).split(/(?=-----BEGIN)/);
  const root = read(pki.root.cert);
  const publicKey = pki.openssl("x509", "-in", pki.write(intermediate), "-pubkey", "-noout");
  const reissue = ["x509", "-new", "-subj", "/CN=Intermediate", "-force_pubkey", publicKey];
  const expired = read(pki.openssl(...reissue, "-key", pki.root.key, "-days", "0"));
  for (
    const [chain, expected] of [
      [[leaf, intermediate], /^$/],
      [[leaf, intermediate, root], /^$/],
      [[leaf], /has no intermediate.*fullchain\.pem$/],
      [[leaf, root], /lacks the issuer of certificate 1 .*fullchain\.pem$/],
      [[leaf, root, intermediate], /out of order.*put certificate 3 straight after certificate 1/],
      [[leaf, leaf, intermediate], /out of order/],
      [[leaf, expired], /certificate 2, that expired on/],
    ]
  ) {
    const files = { cert: pki.write(chain.join("")), key: ec.key };
    const lines = [];
    await prepareTls({ certificates: [files], log: (line) => lines.push(line) });
    assert.match(lines.join("\n"), expected);
  }
  await prepareTls({ certificates: [pki.root], log: assert.fail });
});

Deno.test("the key log is private, and gets each session's secrets", async () => {
  const keyLogFile = `${pki.directory}/keys`;
  using bench = new Bench(await prepareTls({ selfSigned: true, keyLogFile }));
  bench.connect({ version: "1.3", cipher: "aes256" });
  bench.connect({ version: "1.2" });
  assert.equal(Deno.statSync(keyLogFile).mode & 0o777, 0o600);
  assert.deepEqual(read(keyLogFile).split(/ [0-9a-f]{64} [0-9a-f]{96}\n/).sort(), [
    "",
    "CLIENT_HANDSHAKE_TRAFFIC_SECRET",
    "CLIENT_RANDOM",
    "CLIENT_TRAFFIC_SECRET_0",
    "EXPORTER_SECRET",
    "SERVER_HANDSHAKE_TRAFFIC_SECRET",
    "SERVER_TRAFFIC_SECRET_0",
  ]);
  const nowhere = { selfSigned: true, keyLogFile: `${keyLogFile}.d/keys` };
  await assert.rejects(prepareTls(nowhere), /Cannot write the key log .* no such file/);
});

Deno.test("PENSTOCK_CIPHER chooses the back end", async () => {
  const backend = async (value) => {
    Deno.env.set("PENSTOCK_CIPHER", value);
    return (await prepareTls({ selfSigned: true })).cipherBackend;
  };
  await assert.rejects(backend("fast"), /expected openssl or ipsec-mb/);
  assert.equal(await backend("openssl"), "openssl");
  assert.equal(await backend(""), bestCipherBackend());
});
