import assert from "node:assert/strict";
import { prepareTls } from "../../crypto/credentials.ts";
import { Random } from "../support/seeded.ts";
import { TLS_VERSIONS } from "../support/tls_client.ts";
import { Bench } from "./harness.ts";

const HOUR_MS = 3600_000;
const [OLD, NEW] = ["0123456789abcdef", "fedcba9876543210"].map((text) => text.repeat(4));

/** A node whose ticket key file holds `content`. */
async function node(content) {
  const ticketKeyFile = Deno.makeTempFileSync();
  try {
    if (typeof content === "string") Deno.writeTextFileSync(ticketKeyFile, content);
    else Deno.writeFileSync(ticketKeyFile, content);
    return new Bench(await prepareTls({ selfSigned: true, ticketKeyFile }));
  } finally {
    Deno.removeSync(ticketKeyFile);
  }
}

for (const version of TLS_VERSIONS) {
  const ticketFrom = (bench) => bench.connect({ version }).client.session;
  const resumes = (bench, session) => {
    const { client, events } = bench.connect({ version, session });
    assert.deepEqual(events, [client.resumed ? "resumed" : "established"]);
    return client.resumed;
  };

  Deno.test(`TLS ${version} resumes on any worker and after a reload, but on no other server`, async () => {
    const previous = await prepareTls({ selfSigned: true });
    const reloaded = await prepareTls({ selfSigned: true, previous });
    using first = new Bench(previous);
    using second = new Bench(previous);
    using replacement = new Bench(reloaded);
    using stranger = new Bench(await prepareTls({ selfSigned: true }));
    const session = ticketFrom(first);
    first.server.reload(reloaded);
    assert.deepEqual(
      [first, second, replacement, stranger].map((bench) => resumes(bench, session)),
      [true, true, true, false],
    );
  });

  Deno.test(`TLS ${version} resumes only under the server name that got the ticket`, () => {
    using bench = new Bench();
    const names = ["a.test", "b.test", undefined];
    for (const first of names) {
      const { session } = bench.connect({ version, serverName: first }).client;
      for (const name of names) {
        const connection = bench.connect({ version, serverName: name?.toUpperCase(), session });
        assert.deepEqual(connection.events, [name === first ? "resumed" : "established"]);
        connection.send("hello");
        assert.equal(connection.pump().length, 5);
      }
    }
  });

  Deno.test(`TLS ${version} ticket keys rotate, and old ones cannot be recovered`, async () => {
    const plan = await prepareTls({ selfSigned: true });
    using bench = new Bench(plan, { ticketLifetimeMs: HOUR_MS });
    using thief = new Bench(plan, { ticketLifetimeMs: HOUR_MS });
    const session = ticketFrom(bench);
    thief.wallMs = bench.wallMs;
    bench.wallMs += HOUR_MS;
    assert.equal(resumes(bench, session), true);
    bench.wallMs += HOUR_MS;
    assert.equal(resumes(bench, session), false);
    assert.equal(resumes(thief, session), false);
  });

  Deno.test(`TLS ${version} resumes on nodes that share a key file, through its rotation`, async () => {
    using before = await node(`${OLD}\n`);
    using during = await node(`\ufeff# newest first\r\n${NEW}\r\n${OLD}\r\n`);
    using after = await node(NEW);
    before.wallMs = during.wallMs + 6 * HOUR_MS;
    assert.equal(resumes(during, ticketFrom(before)), true);
    assert.equal(resumes(after, ticketFrom(during)), true);
    assert.equal(resumes(after, ticketFrom(before)), false);
  });
}

Deno.test("a resumed TLS 1.3 session gets a new ticket", async () => {
  using bench = await node(new Random(1).bytes(80));
  const first = bench.connect().client.session;
  const second = bench.connect({ session: first });
  assert.equal(second.session.sealKey.nextRecord, 1);
  assert.equal(bench.connect({ session: second.client.session }).client.resumed, true);
});

Deno.test("a weak ticket key file is refused", async () => {
  for (const content of ["", "password\n", `${OLD}\nshort`, new Uint8Array(16)]) {
    await assert.rejects(node(content), /Cannot use the ticket key \S+ each key needs 32 bytes/);
  }
  await assert.rejects(node(`${OLD}\n`.repeat(9)), /9 keys, and the limit is 8/);
});
