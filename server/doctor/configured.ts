/** What a start with these settings would meet. It serves nothing and writes no file. */
import { findUser } from "../../ffi/process.ts";
import { statOrNull } from "../../ffi/toolchain.ts";
import { prepareSource } from "../../storage/prepare.ts";
import { loadCredentials } from "../main/credentials.ts";
import { warnOfOwnFiles } from "../main/own_files.ts";
import type { Settings } from "../options/settings.ts";
import { checkConfiguredLink } from "./configured_link.ts";
import { examine } from "./examine.ts";
import { type Finding, runTool } from "./probe.ts";
import { rehearse, type Warn } from "./rehearse.ts";

/** The machine's findings, and then those of the settings. */
export async function examineConfigured(
  settings: Settings,
  configFile?: string,
): Promise<Finding[]> {
  const directories = settings.source.filter((path) => statOrNull(path)?.isDirectory);
  const machine = examine(directories);
  if (machine.some(({ topic, status }) => topic === "Shim" && status !== "ok")) return machine;
  return [
    ...machine,
    ...await checkConfiguredLink(settings),
    ...await rehearse("User", () => tryUser(settings, directories)),
    ...await rehearse("Source", (warn) => trySource(settings, warn)),
    ...await rehearse("Own files", async (warn) => {
      const warning = await warnOfOwnFiles(settings, configFile);
      if (warning !== null) warn(warning);
      return "no key, configuration or log is inside the source";
    }),
    ...await rehearse("Credentials", async (log) => {
      const { tls } = await loadCredentials({ ...settings, keyLogFile: undefined, log }, []);
      return tls === null ? "HTTPS is off" : "the certificates and keys can be used";
    }),
  ];
}

function tryUser({ user: name }: Settings, directories: readonly string[]): string {
  if (name === undefined) return `it stays user ${Deno.uid()}`;
  const { uid, gid } = findUser(name);
  if (Deno.uid() !== 0) throw new Error(`Cannot become user ${uid}, which takes root`);
  const groups = name.includes(":") ? "--clear-groups" : "--init-groups";
  for (const directory of directories) {
    // The root is opened first, so the directories above it do not matter.
    const asUser = ["-C", directory, "setpriv", `--reuid=${uid}`, `--regid=${gid}`, groups];
    const search = runTool("env", [...asUser, "test", "-x", "."]);
    // A complaint comes from a tool that could not ask.
    if (search?.ok === false && search.text === "") {
      throw new Error(`${name} may not search ${directory}, so no file in it can be served`);
    }
  }
  return `it becomes user ${uid}, group ${gid}`;
}

async function trySource(settings: Settings, warn: Warn): Promise<string> {
  if (settings.source.length === 0) return "none is given, so the sample is served";
  let choice = `Disk queue: ${settings.disk}`;
  const log = (line: string) => line.startsWith("Disk queue:") ? void (choice = line) : warn(line);
  const dropsPrivileges = settings.user !== undefined && !isRoot(settings.user);
  await using _source = await prepareSource({ ...settings, dropsPrivileges, log });
  return `${settings.source.join(", ")} can be opened. ${choice}`;
}

/** A user who does not exist has a finding of its own. */
function isRoot(name: string): boolean {
  try {
    return findUser(name).uid === 0;
  } catch {
    return false;
  }
}
