/** A reload does not apply the configuration file, so it says what a restart would change. */
import { isDeepStrictEqual } from "node:util";
import type { ServeOptions } from "../server/options/public.ts";
import { oneLine } from "../server/text.ts";
import { serveOptions } from "./serve_options.ts";

function byKey({ limits = {}, ...options }: ServeOptions): Map<string, unknown> {
  const named = Object.entries(limits).map(([name, value]) => [`limits.${name}`, value] as const);
  return new Map<string, unknown>([...Object.entries(options), ...named]);
}

/** Names keys and never values, which may be secret. Null if there is nothing to say. */
export async function describeUnapplied(
  args: string[],
  configFile: string,
  running: ServeOptions,
): Promise<string | null> {
  // A pipe can be read only once.
  if (!await Deno.stat(configFile).then(({ isFile }) => isFile, () => false)) return null;
  try {
    const [before, now] = [running, (await serveOptions(args)).options].map(byKey);
    const changed = [...new Set([...before.keys(), ...now.keys()])]
      .filter((key) => !isDeepStrictEqual(before.get(key), now.get(key)));
    if (changed.length === 0) return null;
    return `Changed in ${configFile}, but not applied until a restart: ${changed.join(", ")}`;
  } catch (error) {
    return `The configuration is not applied, and a restart would fail: ${oneLine(error)}`;
  }
}
