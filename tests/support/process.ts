/** What /proc says of a process. */
import assert from "node:assert/strict";

/** The threads of a process, each with its `/proc` status as an object. */
export function threadsOf(pid) {
  return [...Deno.readDirSync(`/proc/${pid}/task`)].flatMap(({ name }) => {
    try {
      const lines = Deno.readTextFileSync(`/proc/${pid}/task/${name}/status`).split("\n");
      return [Object.fromEntries(lines.map((line) => line.split(/:\s*/, 2)))];
    } catch {
      return []; // It ended after the listing.
    }
  });
}

export function workersOf(pid) {
  return threadsOf(pid).filter(({ Name }) => /^penstock-\d+$/.test(Name));
}

/** What a process's descriptors refer to, sorted. */
export function descriptorsOf(pid) {
  return [...Deno.readDirSync(`/proc/${pid}/fd`)].flatMap(({ name }) => {
    try {
      return [Deno.readLinkSync(`/proc/${pid}/fd/${name}`)];
    } catch {
      return []; // The listing's own.
    }
  }).sort();
}

/** Compares two records with `descriptors`. Deno may hold the reactor of one Worker that has ended. */
export function assertSameResources(...records) {
  const [fewer, more] = records.sort((a, b) => a.descriptors.length - b.descriptors.length);
  const reactor = more.descriptors.length > fewer.descriptors.length
    ? ["anon_inode:[eventfd]", "anon_inode:[eventpoll]"]
    : [];
  assert.deepEqual(more, { ...fewer, descriptors: [...fewer.descriptors, ...reactor].sort() });
}
