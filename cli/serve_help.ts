/** The text of `penstock serve --help`. */
import {
  describeDefault,
  flagUsage,
  type Groups,
  type Option,
} from "../server/options/declaration.ts";
import { OPTIONS } from "../server/options/options.ts";
import { wrap } from "../server/text.ts";

const FLAG_COLUMNS = 28;
const TEXT_COLUMNS = 70;

function row(flag: string, text: string): string {
  const lines = wrap(text.replaceAll("`", ""), TEXT_COLUMNS);
  return `  ${`${flag} `.padEnd(FLAG_COLUMNS)}${lines.join("\n".padEnd(FLAG_COLUMNS + 3))}`;
}

function optionRow([key, option]: [string, Option]): string {
  const fallback = describeDefault(option);
  const repeatable = option.kind.repeatable ? " Repeatable." : "";
  return row(
    flagUsage(key, option),
    option.help + repeatable + (fallback && ` Default: ${fallback}.`),
  );
}

const sections = Object.entries(OPTIONS as Groups<Option>).map(([heading, group]) => {
  const flagged = Object.entries(group).filter(([, option]) => option.flag !== false);
  return [`${heading}:`, ...flagged.map(optionRow)].join("\n");
});

export const help =
  `Serves a directory, or the member disks of a volume. With neither, the bundled sample.

Usage: penstock serve [SOURCE...] [FLAG...]

${sections.join("\n\n")}

Other flags:
${row("--config FILE", "JSON with these names in camelCase. Flags override it.")}
${row("--check", "Checks the options, certificates and keys, then exits.")}
${row("--limit NAME=VALUE", "Changes one of the limits in docs/limits.md. Repeatable.")}
${row("--no-cors", "Sends no CORS headers.")}

Signals:
  SIGHUP reloads certificates and keys, and reopens the access log.
  SIGTERM and SIGINT drain and exit. A second one exits at once.

Examples:
  penstock serve --self-signed
  penstock serve ./videos --browse --net kernel --address 0.0.0.0
  penstock serve /dev/ng0n1 /dev/ng1n1 --net packet:eth0 --cert chain.pem --key key.pem
  penstock serve --config penstock.json --limit connections=20000`;
