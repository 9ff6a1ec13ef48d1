/** Connects each of `clients` to a server with `options`, and prints the suites that they got. */
import assert from "node:assert/strict";
import { prepareTls } from "../../crypto/credentials.ts";
import { Bench } from "./harness.ts";

const { options, clients } = JSON.parse(Deno.args[0]);
const plan = await prepareTls(options);
using bench = new Bench(plan);
const suites = clients.map((client) => {
  const connection = bench.open(client);
  connection.deliver();
  bench.runHandshakes();
  // Only the server's own refusal counts: the client has the host's policy too.
  if (connection.events.length > 0) return "refused";
  connection.pump();
  connection.send("hello");
  assert.equal(connection.pump().length, 5);
  return connection.client.suite;
});
console.log(JSON.stringify({ cipherBackend: plan.cipherBackend, suites }));
