/** `penstock serve`: runs a server until a signal ends it. */
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { checkOptions, serve, type Server } from "../server/main/serve.ts";
import { oneLine } from "../server/text.ts";
import { serveOptions } from "./serve_options.ts";

export const help =
  `Serves a directory, or the member disks of a volume. With neither, the bundled sample.

Usage: penstock serve [SOURCE...] [FLAG...]

Network:
  --net LINK               auto (default), tap, packet:INTERFACE, netmap:PORT or kernel
  --address IP[/PREFIX]    Where to listen; repeatable
  --gateway IP             The router, on a link with its own address; repeatable
  --port PORT              For HTTP (8080); 0 picks a free one, off leaves only HTTPS
  --congestion NAME        cubic or bbr
  --rate-cap RATE          Pace each connection, as in 20Mbit/s
  --rate-burst SIZE        Sent at full speed before the cap holds (1MiB)

HTTPS:
  --cert FILE              A PEM chain; repeatable, and the client's SNI picks one
  --key FILE               The key of each --cert, unless that file holds it
  --self-signed            Make a certificate at start-up
  --tls-port PORT          For HTTPS (8443)
  --ticket-key-file FILE   A secret for session tickets that several servers share

Content:
  --disk QUEUE             auto (default), nvme, uring or threads
  --browse                 Show a player page for each directory
  --cors-origin ORIGIN     Let only this origin's pages read responses; repeatable
  --no-cors                Send no CORS headers
  --no-gzip                Do not compress manifests and subtitles
  --manifest-max-age TIME  How long caches may keep a manifest (0)
  --media-max-age TIME     How long caches may keep other media (1d)
  --signing-key-file FILE  Require URLs signed by one of these keys

Operation:
  --config FILE            JSON with these names in camelCase; flags override it
  --check                  Check the options, certificates and keys, then exit
  --workers N              Stacks to run (one for each usable CPU, up to 16)
  --pin-workers            Keep each worker on one CPU
  --user USER              Become NAME, UID or UID:GID once devices are open
  --admin HOST:PORT        Serve /metrics, /healthz and a live page there
  --access-log FILE        Append a line for each response; - is standard error
  --access-log-format F    combined (default) or json
  --drain-delay TIME       After SIGTERM, be unready but accept for this long (0)
  --drain-timeout TIME     Then wait this long for responses under way (30s)
  --limit NAME=VALUE       Change one of the limits in docs/limits.md; repeatable
  --pcap FILE              Copy every frame there, for Wireshark
  --key-log-file FILE      Write TLS secrets there (default: $SSLKEYLOGFILE)

Signals:
  SIGHUP reloads certificates and keys, and reopens the access log.
  SIGTERM and SIGINT drain and exit. A second one exits at once.

Examples:
  penstock serve --self-signed
  penstock serve ./videos --browse --net kernel --address 0.0.0.0
  penstock serve /dev/ng0n1 /dev/ng1n1 --net packet:eth0 --cert chain.pem --key key.pem
  penstock serve --config penstock.json --limit connections=20000`;

const KEPT: Record<string, string> = {
  "tls": "; the old certificates and keys stay",
  "signing": "; the old certificates and keys stay",
  "access-log": "; the old log stays open",
};

function obeySignals(server: Server): void {
  let draining = false;
  const stop = () => {
    console.error(draining ? "Ending at once" : "Draining; a second signal ends at once");
    // Whatever goes wrong reaches `finished`.
    server.shutdown({ force: draining }).catch(() => {});
    draining = true;
  };
  Deno.addSignalListener("SIGTERM", stop);
  Deno.addSignalListener("SIGINT", stop);
  Deno.addSignalListener("SIGHUP", () =>
    server.reload().then(
      () => console.error("Reloaded"),
      (error) => console.error(`Reload failed: ${oneLine(error)}${KEPT[error.code] ?? ""}`),
    ));
}

/** The main thread allocates almost nothing from here on, so V8 would keep these 9 MB for ever. */
function collectStartUpGarbage(): void {
  setFlagsFromString("--expose-gc");
  runInNewContext("globalThis.gc?.()");
}

export async function run(args: string[]): Promise<void> {
  // Unheard, a reload that comes during start-up would end the process.
  Deno.addSignalListener("SIGHUP", () => {});
  const { options, checkOnly } = await serveOptions(args);
  if (checkOnly) {
    await checkOptions(options);
    return console.log("The options, certificates and keys are valid");
  }
  const server = await serve(options);
  obeySignals(server);
  if (server.adminUrl !== null) console.error(`Admin endpoint on ${server.adminUrl}`);
  console.log(server.urls.map((url) => `Listening on ${url}`).join("\n"));
  collectStartUpGarbage();
  await server.finished;
}
