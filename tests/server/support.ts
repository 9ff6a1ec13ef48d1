import assert from "node:assert/strict";
import { dirname } from "node:path";

/** A temporary directory that holds `files`: text or bytes by name. */
export function scratch(files = {}) {
  const path = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "penstock-server-" }));
  const at = (name) => `${path}/${name}`;
  const write = (name, content) => {
    Deno.mkdirSync(dirname(at(name)), { recursive: true });
    if (typeof content === "string") Deno.writeTextFileSync(at(name), content);
    else Deno.writeFileSync(at(name), content);
    return at(name);
  };
  for (const [name, content] of Object.entries(files)) write(name, content);
  return {
    path,
    at,
    write,
    read: (name) => Deno.readTextFileSync(at(name)),
    [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }),
  };
}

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

/** Options for `serve` in a test's own process. */
export const LOCAL = Object.freeze({ net: "kernel", port: 0, workers: 1, log() {} });

/** Fetches on a connection of its own, and gives the status and the whole body. */
export async function get(url, init = {}) {
  using client = Deno.createHttpClient({ caCerts: init.caCerts });
  const response = await fetch(url, { ...init, client });
  const bytes = await response.bytes();
  return { status: response.status, headers: response.headers, bytes, text: textOf(bytes) };
}

export function textOf(bytes) {
  return new TextDecoder().decode(bytes);
}
