/** What a command is, and how it reads its arguments. */
import { parseArgs } from "node:util";
import { suggest } from "../server/text.ts";

/** A command's module exports these two names. */
export interface Command {
  /** Printed for `--help`: usage, flags and examples. */
  readonly help: string;
  /** Gives the exit status; none means success. Throws `UsageError` for 2, anything else for 1. */
  run(args: string[]): Promise<number | void> | number | void;
}

/** The command line itself is wrong, whatever the state of the machine. */
export class UsageError extends Error {
  override readonly name: string = "UsageError";
}

export interface Flag {
  readonly type: "string" | "boolean";
  readonly multiple?: boolean;
  readonly short?: string;
}

type FlagValue<F extends Flag> = F["type"] extends "boolean" ? boolean
  : F["multiple"] extends true ? string[]
  : string;

export interface Arguments<Flags extends Record<string, Flag>> {
  readonly values: { readonly [Name in keyof Flags]?: FlagValue<Flags[Name]> };
  readonly positionals: string[];
}

/** `parseArgs`, with each mistake as a one-line `UsageError`. `--no-NAME` turns a switch off. */
export function parseFlags<const Flags extends Record<string, Flag>>(
  args: string[],
  flags: Flags,
  /** Advice on an unknown flag that is no slip of the fingers. */
  advise: (name: string) => string | undefined = () => undefined,
): Arguments<Flags> {
  const { tokens } = parseArgs({ args, options: flags, strict: false, tokens: true });
  const values: Record<string, boolean | string | string[]> = {};
  const positionals: string[] = [];
  for (const token of tokens) {
    if (token.kind === "positional") positionals.push(token.value);
    if (token.kind !== "option") continue;
    const { rawName, value } = token;
    const negated = token.name.startsWith("no-") && flags[token.name.slice(3)]?.type === "boolean";
    const name = negated ? token.name.slice(3) : token.name;
    if (!Object.hasOwn(flags, name)) {
      const known = Object.keys(flags).map((flag) => `--${flag}`);
      throw new UsageError(`Unknown flag ${rawName}${advise(name) ?? suggest(rawName, known)}`);
    }
    if (flags[name].type === "boolean") {
      if (value !== undefined) throw new UsageError(`${rawName} takes no value`);
      values[name] = !negated;
    } else if (value === undefined || (!token.inlineValue && value.startsWith("--"))) {
      throw new UsageError(`${rawName} needs a value`);
    } else if (flags[name].multiple) {
      ((values[name] ??= []) as string[]).push(value);
    } else if (Object.hasOwn(values, name)) {
      throw new UsageError(`${rawName} is given twice, but takes one value`);
    } else {
      values[name] = value;
    }
  }
  return { values: values as Arguments<Flags>["values"], positionals };
}
