/** What the three benchmark commands share: flags, setting up, saving and exiting. */
import { fileURLToPath } from "node:url";
import { UsageError } from "../cli/command.ts";
import { Catalogue } from "./rig/catalogue.ts";
import type { Bench } from "./rig/lab.ts";
import { chooseCores, requireNamespaces } from "./rig/machine.ts";
import { closeScopes } from "./rig/process.ts";
import { FIGURES, writeReport } from "./report/page.ts";
import { type Cell, type Results, saveResults } from "./report/results.ts";

export const DOCS: string = fileURLToPath(new URL("../docs", import.meta.url));
export const RESULTS = `${DOCS}/${FIGURES}/results.json`;

export const COMMON_FLAGS = {
  "catalogue": { type: "string" },
  "json": { type: "string" },
  "publish": { type: "boolean" },
  "deno-flags": { type: "string" },
  "penstock-flags": { type: "string" },
  "logs": { type: "boolean" },
  "help": { type: "boolean", short: "h" },
} as const;

export const COMMON_HELP = `\
  --catalogue DIR         Keep the catalogue (up to 16 GB) here, and reuse it
  --publish, --no-publish Merge into docs/performance/ and redraw the report. The default is to
                          do so unless a flag has changed what is measured.
  --json FILE             Also merge the figures into this file
  --deno-flags=WORDS      For Penstock's \`deno run\`. It also inherits the environment.
  --penstock-flags=WORDS  For \`penstock serve\`
  --logs                  Show what the servers print`;

interface CommonValues {
  readonly "catalogue"?: string;
  readonly "json"?: string;
  readonly "publish"?: boolean;
  readonly "deno-flags"?: string;
  readonly "penstock-flags"?: string;
  readonly "logs"?: boolean;
}

/** The values of a flag that takes several of `known`, joined by commas. */
export function choices<Name extends string>(
  flag: string,
  text: string | undefined,
  known: readonly Name[],
): Name[] | undefined {
  return text?.split(",").map((name) => {
    if (known.includes(name as Name)) return name as Name;
    throw new UsageError(`--${flag} takes ${known.join(", ")}, not "${name}"`);
  });
}

/** The values of a flag that takes numbers, joined by commas. */
export function numbers(
  flag: string,
  text: string | undefined,
  [least, most]: readonly [number, number],
): number[] | undefined {
  return text?.split(",").map((word) => {
    const value = word === "" ? NaN : Number(word);
    if (value >= least && value <= most) return value;
    throw new UsageError(`--${flag} takes a number from ${least} to ${most}, not "${word}"`);
  });
}

/** What it makes is removed with `parts`. */
export function setUp(parts: DisposableStack, values: CommonValues): Bench {
  requireNamespaces();
  const catalogue = parts.use(new Catalogue(values.catalogue));
  const scratch = Deno.makeTempDirSync({ prefix: "penstock-bench-" });
  parts.defer(() => Deno.removeSync(scratch, { recursive: true }));
  const words = (text = "") => text.split(" ").filter(Boolean);
  return {
    catalogue,
    scratch,
    cores: chooseCores(`${catalogue.onDisk()}/long.m4s`),
    steer: false,
    denoFlags: words(values["deno-flags"]),
    penstockFlags: words(values["penstock-flags"]),
    showLogs: values.logs ?? false,
  };
}

/**
 * Saves figures where the flags ask. Call it as they come, so an interruption loses few. Unless a
 * flag has changed what is measured, published cells that are `replaced` go.
 */
export function record(
  values: CommonValues,
  fresh: Results,
  replaced?: (cell: Cell) => boolean,
): void {
  const harmless = ["catalogue", "json", "logs", "publish", "suite"];
  const standard = Object.keys(values).every((flag) => harmless.includes(flag));
  if (values.json) saveResults(values.json, fresh);
  if (!(values.publish ?? standard)) return;
  writeReport(DOCS, saveResults(RESULTS, fresh, standard ? replaced : undefined));
}

/** Runs a command that says whether all went well, and leaves nothing behind however it ends. */
export async function runCommand(command: () => Promise<boolean>): Promise<never> {
  const exit = (status: number): never => {
    closeScopes();
    Deno.exit(status);
  };
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    Deno.addSignalListener(signal, () => exit(1));
  }
  try {
    return exit(await command() ? 0 : 1);
  } catch (error) {
    console.error((error as Error).message);
    return exit(error instanceof UsageError ? 2 : 1);
  }
}
