import { fileURLToPath } from "node:url";

/** The clip that is served when no source is given. `sample/make.sh` generates it. */
export function sampleDirectory(): string {
  return fileURLToPath(new URL("../../sample", import.meta.url));
}
