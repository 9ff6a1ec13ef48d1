/** Files to serve over the real links, and checks of what curl gets. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { startServer } from "../../support/server.ts";

/** A directory with a file of random bytes for each size, named by its size. */
export class Site {
  // /tmp may be a tmpfs, whose files are always in memory.
  root = Deno.makeTempDirSync({ dir: "/var/tmp", prefix: "penstock-" });
  directory = `${this.root}/served`;
  files = new Map();

  constructor(sizes) {
    Deno.mkdirSync(this.directory);
    for (const size of sizes) {
      this.files.set(size, randomBytes(size));
      Deno.writeFileSync(`${this.directory}/${size}`, this.files.get(size));
    }
  }

  /** Starts a server with HTTP and HTTPS in `namespace`. `flags` are separated by spaces. */
  serve(namespace, flags) {
    return startServer([this.directory, "--self-signed", ...flags.split(" ")], { namespace });
  }

  /** Fetches every file from every URL, some at once, and compares the bytes. */
  async check(client, urls, ...curlFlags) {
    const out = Deno.makeTempDirSync({ dir: this.root });
    const wanted = urls.flatMap((url) => [...this.files.keys()].map((size) => ({ url, size })));
    const transfers = wanted.flatMap(({ url, size }, i) => [`${url}/${size}`, "-o", `${out}/${i}`]);
    await curl(client, "--parallel", "--parallel-immediate", ...curlFlags, ...transfers);
    wanted.forEach(({ url, size }, i) => {
      assertSameBytes(Deno.readFileSync(`${out}/${i}`), this.files.get(size), `${url}/${size}`);
    });
    Deno.removeSync(out, { recursive: true });
  }

  [Symbol.dispose]() {
    Deno.removeSync(this.root, { recursive: true });
  }
}

export const CURL = ["-sSkg", "--no-progress-meter", "--fail", "--noproxy", "*"];

export function curl(client, ...args) {
  return client.run("curl", [...CURL, "--fail-early", "--max-time", "40", ...args]);
}

export function assertSameBytes(actual, expected, what) {
  assert.equal(actual.length, expected.length, `the length of ${what}`);
  assert.ok(Buffer.compare(actual, expected) === 0, `the bytes of ${what}`);
}

/** How many frames the server has dropped for a cause. */
export async function dropped(server, cause) {
  const count = (await server.metrics())[`penstock_drops_total{cause="${cause}"}`];
  assert.notEqual(count, undefined, `no metric counts ${cause}`);
  return count;
}

/** Loses TCP packets in both directions between a routed network's client and its router. */
export function lose({ clientPort }, percent) {
  clientPort.loseArriving(percent);
  clientPort.peer.loseArriving(percent);
}
