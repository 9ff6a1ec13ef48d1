/** Run under a hard limit of 20,000 descriptors: opens more files than that allows. */
import assert from "node:assert/strict";
import { descriptorsUnder, openDirectory, scratch } from "../harness.ts";

const COUNT = 20_100;
using directory = scratch();
for (let i = 0; i < COUNT; i++) Deno.writeFileSync(`${directory.path}/${i}`, new Uint8Array());
{
  await using served = await openDirectory(directory.path);
  // Idle files must give way to files in use.
  for (let i = COUNT - 1; i >= 8000; i--) served.open(`${i}`).release();
  const answers = Array.from({ length: COUNT }, (_, i) => served.open(`${i}`));
  const firstRefused = answers.findIndex((answer) => typeof answer === "string");
  assert.ok(firstRefused > 19_000, `refused at ${firstRefused}`);
  assert.deepEqual(new Set(answers.slice(firstRefused)), new Set(["busy"]));
  assert.equal(served.lines.filter((line) => line.includes("descriptors are in use")).length, 1);
  // At the limit, an open file can still be shared, and the process can open others.
  assert.equal(served.open("./0"), answers[0]);
  assert.equal(descriptorsUnder(`${directory.path}/`).length, firstRefused);
  for (const file of answers.slice(0, firstRefused)) file.release();
  assert.equal(served.get(`${COUNT - 1}`), "");
}
assert.deepEqual(descriptorsUnder(directory.path), []);
