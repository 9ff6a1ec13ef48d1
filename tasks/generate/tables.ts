/** The manual's tables of options and limits. */
import {
  describeDefault,
  flagUsage,
  type Groups,
  type Limit,
  type Option,
} from "../../server/options/declaration.ts";
import { LIMITS } from "../../server/options/limits.ts";
import { OPTIONS } from "../../server/options/options.ts";
import { CONSTANTS } from "./constants.ts";

function table(head: string[], rows: string[][]): string {
  return [head, head.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |`).join("\n");
}

function optionRow([key, option]: [string, Option]): string[] {
  const flag = `\`${flagUsage(key, option)}\`${option.kind.repeatable ? ", repeatable" : ""}`;
  const more = option.see ? ` [More](${option.see}).` : "";
  return [
    `\`${key}\``,
    option.flag === false ? "" : flag,
    describeDefault(option),
    option.help + more,
  ];
}

export function optionTables(): string {
  return Object.entries(OPTIONS as Groups<Option>).map(([heading, group]) => {
    const rows = Object.entries(group).map(optionRow);
    return `## ${heading}\n\n${table(["Key", "Flag", "Default", "Meaning"], rows)}`;
  }).join("\n\n");
}

function limitRow([name, { kind, default: given, fixed, help }]: [string, Limit]): string[] {
  const value = kind.show(kind.schema.parse(given));
  return fixed
    ? ["", value, "fixed", help]
    : [`\`${name}\``, value, `${kind.show(kind.min)} to ${kind.show(kind.max)}`, help];
}

export function limitsTable(): string {
  const limits: Groups<Limit> = LIMITS;
  const rows = Object.keys({ ...limits, ...CONSTANTS }).flatMap((heading) => [
    [`**${heading}**`, "", "", ""],
    ...Object.entries(limits[heading] ?? {}).map(limitRow),
    ...(CONSTANTS[heading] ?? []).map(([value, help]) => ["", value, "fixed", help]),
  ]);
  return table(["Name", "Default", "Range", "What it bounds"], rows);
}
