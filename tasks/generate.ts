/** `deno task generate`: writes what follows from the declarations in server/options/. */
import { fileURLToPath } from "node:url";
import { limitsTable, optionTables } from "./generate/tables.ts";
import { publicTypes } from "./generate/types.ts";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

function withBlock(page: string, block: string): string {
  return Deno.readTextFileSync(ROOT + page)
    .replace(/(?<=<!-- generated -->\n).*(?=<!-- end -->)/s, () => `\n${block}\n\n`);
}

async function formatted(path: string, text: string): Promise<string> {
  const args = ["fmt", "--ext", path.split(".").at(-1)!, "-"];
  const child = new Deno.Command(Deno.execPath(), {
    args,
    cwd: ROOT,
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  const [{ success, stdout }] = await Promise.all([
    child.output(),
    new Response(text).body!.pipeTo(child.stdin),
  ]);
  if (!success) throw new Error(`Cannot format ${path}`);
  return new TextDecoder().decode(stdout);
}

/** Each generated file's path and the text that it should have. */
export function generatedFiles(): Promise<[path: string, text: string][]> {
  const files = {
    "server/options/public.ts": publicTypes(),
    "docs/configuration.md": withBlock("docs/configuration.md", optionTables()),
    "docs/limits.md": withBlock("docs/limits.md", limitsTable()),
  };
  return Promise.all(
    Object.entries(files).map(async (
      [path, text],
    ): Promise<[string, string]> => [ROOT + path, await formatted(path, text)]),
  );
}

if (import.meta.main) {
  for (const [path, text] of await generatedFiles()) Deno.writeTextFileSync(path, text);
}
