/** Gives tests the very text of the manual's examples. */
import assert from "node:assert/strict";
import { runProgram } from "../support/server.ts";

/** The first block of `language` under a heading of `docs/PAGE.md`. */
export function example(page, heading, language) {
  const text = Deno.readTextFileSync(new URL(`../../docs/${page}.md`, import.meta.url));
  const section = text.split(/^## /m).find((part) => part.startsWith(`${heading}\n`));
  const block = section?.match(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "ms"))?.[1];
  if (block === undefined) throw new Error(`${page}.md has no ${language} under "${heading}"`);
  return block;
}

/** Makes the files that the deployment page expects in /etc/penstock. */
export async function makeNodeKeys(directory) {
  const script = `umask 077; openssl rand -hex 32 > ticket.key
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=node.test \
      -keyout key.pem -out chain.pem`;
  const { code, stderr } = await runProgram(["sh", "-ec", script], { cwd: directory });
  assert.equal(code, 0, stderr);
}
