/** `ServeOptions` and `Limits` as plain interfaces, so that an editor shows their documentation. */
import {
  describeDefault,
  type Limit,
  type Option,
  ungroup,
} from "../../server/options/declaration.ts";
import { LIMITS } from "../../server/options/limits.ts";
import { OPTIONS } from "../../server/options/options.ts";
import { wrap } from "../../server/text.ts";

function field([name, declared]: [string, Option | Limit]): string {
  const fallback = describeDefault(declared);
  const lines = wrap(declared.help + (fallback && ` Default: ${fallback}.`), 91);
  const comment = lines.length === 1 ? `/** ${lines[0]} */` : `/**\n * ${lines.join("\n * ")}\n */`;
  return `${comment}\n${name}?: ${declared.kind.type};`;
}

export function publicTypes(): string {
  const limits = Object.entries(ungroup<Limit>(LIMITS)).filter(([, limit]) => !limit.fixed);
  return `// Written by \`deno task generate\`, from options.ts and limits.ts.
import type { Duration, Rate, Size } from "./units.ts";

/** What to serve, and how. A configuration file has the same keys. None is required. */
export interface ServeOptions {
${Object.entries(ungroup<Option>(OPTIONS)).map(field).join("\n")}
/** Bounds on connections, times and memory. */
limits?: Limits;
}

/** The bounds that can be changed. Each holds for one worker, unless it says otherwise. */
export interface Limits {
${limits.map(field).join("\n")}
}
`;
}
