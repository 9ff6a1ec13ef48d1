/** `penstock serve`: runs a server until a signal ends it. */
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { ServeError } from "../server/errors.ts";
import { checkOptions, serveConfigured, type Server } from "../server/main/serve.ts";
import type { ServeOptions } from "../server/options/public.ts";
import { settingsOf } from "../server/options/settings.ts";
import { oneLine } from "../server/text.ts";
import { serveOptions } from "./serve_options.ts";
import { sourceHint } from "./source_hint.ts";
import { describeUnapplied } from "./unapplied.ts";

export { help } from "./serve_help.ts";

const KEPT: Record<string, string> = {
  "tls": "; the old certificates and keys stay",
  "signing": "; the old certificates and keys stay",
  "access-log": "; the old log stays open",
};

const drainAsked = Promise.withResolvers<void>();

/** Does what a first SIGTERM does, once the server is up, unless it is draining already. */
export function drain(): void {
  drainAsked.resolve();
}

function obeySignals(server: Server, unapplied: () => Promise<string | null> | null): void {
  let draining = false;
  const stop = () => {
    console.error(draining ? "Ending at once" : "Draining; a second signal ends at once");
    // Whatever goes wrong reaches `finished`.
    server.shutdown({ force: draining }).catch(() => {});
    draining = true;
  };
  Deno.addSignalListener("SIGTERM", stop);
  Deno.addSignalListener("SIGINT", stop);
  drainAsked.promise.then(() => draining || stop());
  Deno.addSignalListener("SIGHUP", async () => {
    const outcome = server.reload().then(
      () => "Reloaded",
      (error) => `Reload failed: ${oneLine(error)}${KEPT[error.code] ?? ""}`,
    );
    for (const line of [await unapplied(), await outcome]) if (line !== null) console.error(line);
  });
}

/** The main thread allocates almost nothing from here on, so V8 would keep these 9 MB for ever. */
function collectStartUpGarbage(): void {
  setFlagsFromString("--expose-gc");
  runInNewContext("globalThis.gc?.()");
}

/** What is absent does not fail the check, which may be run on another machine than the server. */
async function check(options: ServeOptions): Promise<void> {
  await checkOptions(options);
  const { findAbsences } = await import("../server/main/absences.ts");
  const absences = await findAbsences(settingsOf(options));
  for (const line of absences) console.error(`Warning: ${line}`);
  const caveat = absences.length > 0 ? ", but a start on this machine would fail" : "";
  console.log(`The options, certificates and keys are valid${caveat}`);
}

function withSourceHint(error: unknown, { source = [] }: ServeOptions): unknown {
  if (!(error instanceof ServeError) || error.code !== "source") return error;
  const hint = [source].flat().map(sourceHint).find((hint) => hint !== null);
  return hint ? new Error(`${error.message}. ${hint}`, { cause: error }) : error;
}

export async function run(args: string[]): Promise<void> {
  // Unheard, a reload that comes during start-up would end the process.
  Deno.addSignalListener("SIGHUP", () => {});
  const { options, checkOnly, configFile } = await serveOptions(args);
  if (checkOnly) return await check(options);
  const server = await serveConfigured(options, configFile).catch((error) => {
    throw withSourceHint(error, options);
  });
  obeySignals(server, () => configFile ? describeUnapplied(args, configFile, options) : null);
  if (server.adminUrl !== null) console.error(`Admin endpoint on ${server.adminUrl}`);
  console.log(server.urls.map((url) => `Listening on ${url}`).join("\n"));
  collectStartUpGarbage();
  await server.finished;
}
