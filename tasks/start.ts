/** `deno task start`: installs what is missing, then runs `serve`, with HTTPS. */
import { main } from "../cli/main.ts";
import { drain } from "../cli/serve.ts";
import { parseFlags } from "../cli/command.ts";
import { FLAGS } from "../cli/serve_options.ts";

/** npm, its shell, the package's Node script and `deno task`, with one to spare. */
const MAX_LAUNCHERS = 5;
const WATCH_MS = 250;

/** This process's ancestors up to npm, or none if npm did not start it. */
function launchers(): number[] {
  const chain: number[] = [];
  try {
    for (let pid = Deno.ppid; chain.push(pid) <= MAX_LAUNCHERS;) {
      const [, name, parent] = /\((.*)\) \S (\d+)/s.exec(
        Deno.readTextFileSync(`/proc/${pid}/stat`),
      )!;
      if (/^np[mx]\b/.test(name)) return chain;
      pid = Number(parent);
    }
  } catch {
    // The chain has ended, at the first process or at one that has gone.
  }
  return [];
}

/** A signal to npx ends it and its shell, and is passed no further. */
function drainWithoutLaunchers(): void {
  const { length } = launchers();
  if (length === 0) return;
  Deno.unrefTimer(setInterval(() => launchers().length === length || drain(), WATCH_MS));
}

/** Whether the flags or the configuration file say anything of a certificate. */
async function choosesCertificate(args: string[]): Promise<boolean> {
  try {
    const { cert, key, config, "self-signed": selfSigned } = parseFlags(args, FLAGS).values;
    if ((cert ?? key ?? selfSigned) !== undefined) return true;
    if (config === undefined) return false;
    // A pipe can be read only once.
    if (!Deno.statSync(String(config)).isFile) return true;
    const file = (await import("../cli/config_file.ts")).readConfigFile(String(config));
    return (file.cert ?? file.key ?? file.selfSigned) !== undefined;
  } catch {
    // `serve` reports the mistake.
    return true;
  }
}

drainWithoutLaunchers();
// In a process of its own, so that the server carries none of its code.
const setUp = await new Deno.Command(Deno.execPath(), {
  args: ["run", "-A", `${import.meta.dirname}/setup.ts`, "serve"],
}).spawn().status;
if (!setUp.success) Deno.exit(setUp.code);
const https = await choosesCertificate(Deno.args) ? [] : ["--self-signed"];
Deno.exit(await main(["serve", ...https, ...Deno.args]));
