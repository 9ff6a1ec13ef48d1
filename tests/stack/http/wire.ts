/**
 * Checks against a real server. A server on a TAP can be reached only from its namespace, so a
 * file of checks runs as a process there, and learns of the server from its one argument.
 */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";

export async function runChecks(server, file, facts) {
  const { http, https, admin, pid } = server;
  const { code, stdout, stderr } = await server.run([
    ...[Deno.execPath(), "test", "-A", "--no-check", "--unsafely-ignore-certificate-errors"],
    ...[fileURLToPath(new URL(file, import.meta.url)), "--"],
    JSON.stringify({ urls: [http, https].filter(Boolean), admin, pid, ...facts }),
  ], { env: { NO_COLOR: "1", NO_PROXY: "*" } });
  assert.equal(code, 0, stdout + stderr + server.stderr);
  assert.match(stdout, /[1-9]\d* passed/);
}

/** A temporary directory with these files in it. */
export function directoryOf(files = {}) {
  const path = Deno.makeTempDirSync({ prefix: "penstock-http-" });
  for (const [name, content] of Object.entries(files)) {
    Deno.mkdirSync(dirname(`${path}/${name}`), { recursive: true });
    Deno.writeFileSync(`${path}/${name}`, Buffer.from(content));
  }
  return { path, [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }) };
}

/** Connects to an origin, or a Unix socket's path, and sends text with a byte to a character. */
export async function open(origin, text) {
  const url = URL.parse(origin);
  const address = url && { hostname: url.hostname, port: Number(url.port) };
  let connection = await Deno.connect(address ?? { transport: "unix", path: origin });
  if (url) connection.setNoDelay(true);
  if (url?.protocol === "https:") connection = await Deno.startTls(connection, address);
  const bytes = Buffer.from(text, "latin1");
  for (let sent = 0; sent < bytes.length;) sent += await connection.write(bytes.subarray(sent));
  return connection;
}

export async function readToEnd(connection) {
  return Buffer.concat(await Array.fromAsync(connection.readable));
}
