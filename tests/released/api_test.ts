/** Programs written against a released `mod.ts` still compile and run. */
import assert from "node:assert/strict";
import * as penstock from "../../mod.ts";
import { runProgram } from "../support/server.ts";
import { DROP_CAUSES, FUNCTIONS, SERVER_MEMBERS, STATS } from "./record.ts";
import { workspace } from "./workspace.ts";

function assertMembers(object, types) {
  for (const key of Reflect.ownKeys(types)) {
    assert.deepEqual([key, typeof object[key]], [key, types[key]]);
  }
}

Deno.test("released functions and classes are exported", () => {
  assert.deepEqual(FUNCTIONS.filter((name) => typeof penstock[name] !== "function"), []);
});

Deno.test("a server has its released members and statistics", async () => {
  const options = { net: "kernel", port: 0, workers: 1, admin: "127.0.0.1:0", log() {} };
  await using server = await penstock.serve(options);
  assertMembers(server, SERVER_MEMBERS);
  assertMembers(server.stats(), STATS);
  assert.deepEqual(DROP_CAUSES.filter((cause) => !(server.stats().drops[cause] >= 0)), []);
});

for (const { name } of Deno.readDirSync(`${import.meta.dirname}/programs`)) {
  Deno.test(`the released program ${name} compiles and runs`, async () => {
    using scratch = await workspace();
    const path = `${import.meta.dirname}/programs/${name}`;
    for (const args of [["check", path], ["run", "-A", path, scratch.path]]) {
      const { code, stderr } = await runProgram([Deno.execPath(), ...args]);
      assert.equal(code, 0, stderr);
    }
  });
}
