/**
 * Writes the report: all of docs/performance/tables.md and its plots, and the blocks of
 * README.md and docs/performance.md between `generated` and `end` marks. parts.ts has what they say.
 */
import { globSync } from "node:fs";
import { execute } from "../rig/process.ts";
import { BLOCKS, SECTIONS } from "./parts.ts";
import type { Results } from "./results.ts";

/** Under docs/. It holds the JSON, the tables and the plots. */
export const FIGURES = "performance";

const NOT_MEASURED = "Not measured.";

const TABLES_HEAD = `# Performance tables

<!-- Generated from results.json by \`deno run -A bench/main.ts --report\`. Edit bench/report/parts.ts. -->

[Performance](../performance.md) names the machine and says what these figures show.
[Benchmarks](../benchmarks.md) has the method. Figures are medians, with the
range of the runs in brackets. Read a single run as rough. \`deno task bench --suite NAME\` measures
a suite again.`;

/** The text of each section of the tables page by key, and the plots by file name. */
export function render(results: Results) {
  const parts: Record<string, string> = {};
  const plots = new Map<string, string>();
  for (const [name, { text, plot }] of Object.entries(SECTIONS)) {
    parts[name] = text(results) || NOT_MEASURED;
    const svg = plot?.draw(results);
    if (!plot || !svg) continue;
    plots.set(`${name}.svg`, svg);
    parts[name] = `![${plot.description}](${name}.svg)\n\n${parts[name]}`;
  }
  return { parts, plots };
}

function tablesPage(parts: Readonly<Record<string, string>>): string {
  const sections = Object.entries(SECTIONS).map(([name, { title, about }]) =>
    `## ${title}\n\n${about.replace(/\s+/g, " ")}\n\n${parts[name]}`
  );
  return [TABLES_HEAD, ...sections].join("\n\n");
}

function withBlocks(path: string, results: Results): string {
  return Deno.readTextFileSync(path).replace(
    /<!-- generated: (\w+) -->.*?<!-- end -->/gs,
    (_, name: string) => {
      if (!(name in BLOCKS)) throw new Error(`${path} asks for "${name}", which is not generated`);
      const text = BLOCKS[name](results) || NOT_MEASURED;
      return `<!-- generated: ${name} -->\n\n${text}\n\n<!-- end -->`;
    },
  );
}

export function writeReport(docs: string, results: Results): void {
  const { parts, plots } = render(results);
  const tables = `${docs}/${FIGURES}/tables.md`;
  const pages = [`${docs}/performance.md`, `${docs}/../README.md`];
  for (const page of pages) Deno.writeTextFileSync(page, withBlocks(page, results));
  Deno.mkdirSync(`${docs}/${FIGURES}`, { recursive: true });
  Deno.writeTextFileSync(tables, tablesPage(parts));
  for (const old of globSync(`${docs}/${FIGURES}/*.svg`)) Deno.removeSync(old);
  for (const [name, svg] of plots) Deno.writeTextFileSync(`${docs}/${FIGURES}/${name}`, svg);
  execute([Deno.execPath(), "fmt", "--quiet", "--no-config", "--line-width=100", ...pages, tables]);
}
