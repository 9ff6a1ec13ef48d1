/** Opens overlapping sessions and then closes them. After each, it waits to be looked at. */
import { prepareTls } from "../../crypto/credentials.ts";
import { Bench } from "./harness.ts";

function pause() {
  console.log("ready");
  Deno.stdin.readSync(new Uint8Array(1));
}

using bench = new Bench(await prepareTls({ selfSigned: true, keyLogFile: Deno.args[0] }));
const versions = [...Array(10).fill("1.2"), ...Array(100).fill("1.3")];
const connections = versions.map((version) => bench.open({ version }));
for (const connection of connections) connection.deliver();
bench.runHandshakes();
for (const connection of connections) connection.pump();
pause();
for (const connection of connections) connection[Symbol.dispose]();
pause();
