import { hasProgram, toolPath } from "./packages.ts";

/** The machine, as far as setting it up goes. */
export interface Machine {
  readonly root: boolean;
  has(program: string): boolean;
  /** Runs a command where the user sees it, and returns whether it succeeded. */
  run(words: readonly string[]): boolean;
  /** Runs a command quietly, and returns its output, or null if it failed. */
  read(words: readonly string[]): string | null;
  log(line: string): void;
}

export const thisMachine: Machine = {
  root: Deno.uid() === 0,
  has: hasProgram,
  run([program, ...args]) {
    const streams = { stdin: "inherit", stdout: "inherit", stderr: "inherit" } as const;
    const env = { PATH: toolPath() };
    return new Deno.Command(program, { args, env, ...streams }).outputSync().success;
  },
  read([program, ...args]) {
    const env = { PATH: toolPath(), LC_ALL: "C" };
    const { success, stdout } = new Deno.Command(program, { args, env }).outputSync();
    return success ? new TextDecoder().decode(stdout) : null;
  },
  log: (line) => console.error(line),
};
