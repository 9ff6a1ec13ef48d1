/** `penstock serve`: runs a server until a signal ends it. */
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { checkOptions, serveConfigured, type Server } from "../server/main/serve.ts";
import { oneLine } from "../server/text.ts";
import { serveOptions } from "./serve_options.ts";

export { help } from "./serve_help.ts";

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
  const { options, checkOnly, configFile } = await serveOptions(args);
  if (checkOnly) {
    await checkOptions(options);
    return console.log("The options, certificates and keys are valid");
  }
  const server = await serveConfigured(options, configFile);
  obeySignals(server);
  if (server.adminUrl !== null) console.error(`Admin endpoint on ${server.adminUrl}`);
  console.log(server.urls.map((url) => `Listening on ${url}`).join("\n"));
  collectStartUpGarbage();
  await server.finished;
}
