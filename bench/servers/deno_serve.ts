/** The least that `Deno.serve` needs to serve the catalogue: no ranges, validators or types. */
import type { PeerSetup } from "./peers.ts";

const { root, address, port, tls }: PeerSetup = JSON.parse(Deno.args[0]);

const RESPONDERS: Record<string, (path: string) => Response | Promise<Response>> = {
  "whole": async (path) => new Response(await Deno.readFile(path)),
  "whole-sync": (path) => new Response(Deno.readFileSync(path)),
  "stream": async (path) => {
    const file = await Deno.open(path);
    const headers = { "content-length": `${file.statSync().size}` };
    return new Response(file.readable, { headers });
  },
};
const respond = RESPONDERS[Deno.args[1]];
const keys = tls && { cert: Deno.readTextFileSync(tls.cert), key: Deno.readTextFileSync(tls.key) };

Deno.serve(
  { hostname: address, port, tcpBacklog: 65535, ...keys },
  ({ url }) => respond(root + url.slice(url.lastIndexOf("/"))),
);
