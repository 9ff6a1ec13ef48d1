/** Drives a queue or a storage as the loop does, from a test's own thread. */
import assert from "node:assert/strict";
import { Arena } from "../../ffi/arena.ts";
import { disk } from "../../ffi/disk.ts";
import { openStorage, storageArenaBytes } from "../../storage/open.ts";
import { DEFAULT_LIMITS } from "../../server/options/limits.ts";
import { prepareSource } from "../../storage/prepare.ts";

/** Turns `source` until `done()`. A completion that fails to wake the descriptor fails the test. */
export function pump(source, done) {
  while (!done()) {
    source.sync();
    if (source.consume() > 0) continue;
    assert.notEqual(disk().ps_await_readable(source.fd, 60_000), 0, "the descriptor never woke");
  }
}

/** Calls `start` with a function that takes one result, and turns `source` until it is called. */
export function complete(source, start) {
  const results = [];
  start((result) => results.push(result));
  pump(source, () => results.length > 0);
  assert.equal(results.length, 1);
  return results[0];
}

/** A directory on a real file system where there is one: /tmp is often tmpfs. */
export function scratch() {
  const path = Deno.realPathSync(Deno.makeTempDirSync({ dir: "/var/tmp", prefix: "penstock-" }));
  return {
    path,
    write(name, content) {
      Deno.mkdirSync(`${path}/${name}`.replace(/\/[^/]*$/, ""), { recursive: true });
      const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
      Deno.writeFileSync(`${path}/${name}`, bytes);
      return `${path}/${name}`;
    },
    [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }),
  };
}

/** What this process's descriptors beneath `path` lead to. */
export function descriptorsUnder(path) {
  return [...Deno.readDirSync("/proc/self/fd")].flatMap(({ name }) => {
    try {
      return [Deno.readLinkSync(`/proc/self/fd/${name}`)];
    } catch {
      return []; // The listing's own descriptor.
    }
  }).filter((target) => target.startsWith(path));
}

export function command(name, ...args) {
  const { success, stdout, stderr } = new Deno.Command(name, { args }).outputSync();
  assert.ok(success, `${name}: ${new TextDecoder().decode(stderr)}`);
  return new TextDecoder().decode(stdout).trim();
}

export async function openDirectory(path, queue = "auto", limits = {}, options = {}) {
  await using stack = new AsyncDisposableStack();
  const lines = [];
  const log = (line) => lines.push(line);
  const { linkRoot } = options;
  const source = stack.use(await prepareSource({ source: [path], linkRoot, disk: queue, log }));
  limits = { ...DEFAULT_LIMITS, buffers: 8, bufferSizeBytes: 65536, ...limits };
  const arena = stack.use(new Arena(storageArenaBytes(limits)));
  const plan = structuredClone(source.plan);
  const storage = stack.use(openStorage(plan, arena, { limits, log, ...options }));
  const owned = stack.move();

  /** Returns the file, or why there is none. */
  const open = (name) =>
    complete(storage, (end) => storage.catalogue.open(name, { onOpen: end, onOpenFailed: end }));

  /** Returns the bytes, or null if a read fails. */
  function read(file, from = 0, length = file.size - from) {
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length; done += limits.bufferSizeBytes) {
      const count = Math.min(limits.bufferSizeBytes, length - done);
      const buffer = storage.pool.take();
      const ok = complete(storage, (onRead) => file.read(from + done, count, buffer, { onRead }));
      bytes.set(arena.bytes.subarray(buffer, buffer + count), done);
      storage.pool.give(buffer);
      if (!ok) return null;
    }
    return bytes;
  }

  /** Returns the file's text, or why there is none. */
  function get(name) {
    const file = open(name);
    if (typeof file === "string") return file;
    const text = new TextDecoder().decode(read(file));
    file.release();
    return text;
  }

  const close = () => owned.disposeAsync();
  return { source, storage, arena, lines, open, read, get, [Symbol.asyncDispose]: close };
}
