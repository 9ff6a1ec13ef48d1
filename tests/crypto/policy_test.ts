/** What the host's OpenSSL has and allows. It reads its settings once, so each has a process. */
import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { shimPath } from "../../ffi/library.ts";
import { Toolchain } from "../../ffi/toolchain.ts";
import { hasProgram } from "../../tasks/packages.ts";
import { Scratch } from "../support/scratch.ts";
import { runProgram } from "../support/server.ts";
import { Bench, selfSignedPlan } from "./harness.ts";
import { sharedPki } from "./pki.ts";

const pki = sharedPki();
const [FIPS_MODULE] = globSync("/usr/lib/*/ossl-modules/fips.so");
const HYBRID = "X25519MLKEM768";
const HAS_HYBRID = (await runProgram(["openssl", "list", "-kem-algorithms"])).stdout
  .includes(HYBRID);

function testUnless(lack, name, body) {
  Deno.test({ name: lack ? `${name} (${lack})` : name, ignore: Boolean(lack), fn: body });
}

/** The suite that each client gets from a server on a host with `config`, or else "refused". */
async function under(config, clients, options = { selfSigned: true }) {
  const script = `${import.meta.dirname}/policy_probe.ts`;
  const { code, stdout, stderr } = await runProgram(
    [Deno.execPath(), "run", "-A", script, JSON.stringify({ options, clients })],
    { env: { OPENSSL_CONF: pki.write(`openssl_conf = init\n${config}\n`) } },
  );
  if (code !== 0) throw new Error(stderr);
  return JSON.parse(stdout);
}

const policy = (...lines) =>
  `[init]\nssl_conf = ssl\n[ssl]\nsystem_default = policy\n[policy]\n${lines.join("\n")}`;

testUnless(
  !HAS_HYBRID && "needs OpenSSL 3.5: see test:debian13",
  `${HYBRID} is negotiated`,
  () => {
    using bench = new Bench();
    for (const groups of [HYBRID, `*X25519:*${HYBRID}`, undefined]) {
      const connection = bench.connect({ groups });
      assert.equal(connection.client.group, 0x11ec);
      connection.send("hello");
      assert.equal(connection.pump().length, 5);
    }
  },
);

Deno.test("the host's least version, suites and groups are kept", async () => {
  const config = policy(
    "MinProtocol = TLSv1.3",
    "Ciphersuites = TLS_AES_128_CCM_SHA256:TLS_AES_256_GCM_SHA384",
    "Groups = X448:P-384",
  );
  const { suites } = await under(config, [
    { version: "1.2" },
    { cipher: "aes128" },
    { groups: "X25519" },
    { groups: "X448" },
    {},
  ]);
  assert.deepEqual(suites, [...Array(4).fill("refused"), "TLS_AES_256_GCM_SHA384"]);
});

Deno.test("a lax host lowers nothing, and its greatest version is kept", async () => {
  const config = policy(
    "MinProtocol = TLSv1",
    "MaxProtocol = TLSv1.2",
    "CipherString = ALL:@SECLEVEL=0",
  );
  const { suites } = await under(config, [
    { version: "1.1" },
    { version: "1.3" },
    { version: "1.2", suites: "ECDHE-ECDSA-AES128-SHA" },
    {},
  ]);
  assert.deepEqual(suites, [...Array(3).fill("refused"), "ECDHE-ECDSA-AES128-GCM-SHA256"]);
});

Deno.test("the host's security level is kept", async () => {
  const certificates = [pki.leaf(["a.test"], "rsa")];
  const config = policy("CipherString = DEFAULT:@SECLEVEL=3");
  await assert.rejects(under(config, [], { certificates }), /refuses it \(ee key too small\)/);
});

Deno.test("a policy that leaves nothing is named", async () => {
  await assert.rejects(under(policy("Groups = X448"), []), /allows none of .*P-256.*openssl\.cnf/);
});

testUnless(
  !FIPS_MODULE && "needs OpenSSL's FIPS provider: see test:debian13",
  "in FIPS mode what is absent is skipped, and OpenSSL encrypts",
  async () => {
    const config = `.include ${pki.openssl("fipsinstall", "-module", FIPS_MODULE)}
      [default]\nopenssl_conf = init
      [init]\nproviders = providers\nalg_section = algorithms
      [providers]\nfips = fips_sect\nbase = base
      [base]\nactivate = 1
      [algorithms]\ndefault_properties = fips=yes`;
    assert.deepEqual(await under(config, [{ version: "1.3" }, { version: "1.2" }]), {
      cipherBackend: "openssl",
      suites: ["TLS_AES_128_GCM_SHA256", "ECDHE-ECDSA-AES128-GCM-SHA256"],
    });
  },
);

testUnless(
  Deno.env.get("PENSTOCK_SANITIZE") === "1"
    ? "the sanitizers do not run under QEMU"
    : selfSignedPlan.cipherBackend !== "ipsec-mb"
    ? "needs libipsec-mb"
    : !hasProgram("qemu-x86_64") && "needs qemu-user",
  "a CPU that shows AVX2 with XSAVE off gets OpenSSL's ciphers",
  async () => {
    using files = new Scratch();
    const source = `${import.meta.dirname}/vector.c`;
    const flags = ["-Wall", "-Wextra", "-Werror", "-o", files.at("vector")];
    assert.equal(new Toolchain().run([...flags, source, "-ldl"]), null);
    const on = async (cpu) =>
      (await runProgram(["qemu-x86_64", "-cpu", cpu, files.at("vector"), shimPath()])).stdout;
    assert.equal(await on("Haswell"), "ipsec-mb\n");
    assert.equal(await on("Haswell,-xsave"), "openssl\n");
  },
);
