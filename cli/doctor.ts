/** `penstock doctor`. */
import { examineConfigured } from "../server/doctor/configured.ts";
import { examine, type Finding } from "../server/doctor/examine.ts";
import { settingsOf } from "../server/options/settings.ts";
import { oneLine } from "../server/text.ts";
import { parseFlags } from "./command.ts";
import { FLAGS, serveOptions } from "./serve_options.ts";

export const help: string =
  `Usage: penstock doctor [SOURCE...] [--json] [--config FILE] [FLAGS OF serve]

Shows what this machine offers, and the command that mends each lack. It changes nothing, apart
from compiling the shim into its cache. Run it as the user that will serve. Each SOURCE, or the
current directory, is tried with a direct read. The exit status is 1 if serving cannot work.

Given a configuration, or any flag of serve, it also finds what would stop or harm that start. Run
it then as the user that will start the server.

Flags:
  --json         Print an array of {topic, status, detail, remedy}
  --config FILE  The configuration to check, as serve would read it

Examples:
  penstock doctor
  sudo penstock doctor /srv/videos /dev/nvme1n1
  sudo penstock doctor --config /etc/penstock/penstock.json`;

const MARKS: Readonly<Record<Finding["status"], string>> = {
  ok: "ok",
  absent: "-",
  lack: "lack",
  fault: "FAULT",
};

function format(findings: readonly Finding[]): string {
  const width = Math.max(...findings.map(({ topic }) => topic.length)) + 2;
  return findings.flatMap(({ topic, status, detail, remedy }) => [
    `${MARKS[status].padEnd(7)}${topic.padEnd(width)}${oneLine(detail)}`,
    ...remedy === undefined ? [] : [`${"".padEnd(7 + width)}$ ${remedy}`],
  ]).join("\n");
}

async function examineStart(args: string[]): Promise<Finding[]> {
  const { options, configFile } = await serveOptions(args);
  return await examineConfigured(settingsOf(options), configFile);
}

export async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, { ...FLAGS, json: { type: "boolean" } });
  const findings = Object.keys(values).some((flag) => flag !== "json")
    ? await examineStart(args.filter((word) => !/^--(?:no-)?json$/.test(word)))
    : examine(positionals.length > 0 ? positionals : ["."]);
  console.log(values.json ? JSON.stringify(findings, null, 2) : format(findings));
  return findings.some(({ status }) => status === "fault") ? 1 : 0;
}
