/**
 * A writer for the tests to kill. Step n of its endless series stores three files stamped n, over
 * older ones, or removes one. It prints each step's number once the step is committed.
 */
import { addToVolume, removeFromVolume } from "../../../storage/volume/mod.ts";
import { stamped } from "./scratch.ts";

export function stepOf(step) {
  const nameOf = (n) => `${"long".repeat(60)}/${n % 7}.ts`;
  if (step % 4 === 3) return { remove: nameOf(step - 1), add: [] };
  const sizeOf = (i) => 8 + (step * 7919 + i * 104_729) % 400_000;
  return { add: [0, 1, 2].map((i) => [nameOf(step + i), sizeOf(i)]) };
}

if (import.meta.main) {
  const [volume, staging, first] = Deno.args;
  for (let step = Number(first);; step++) {
    const { add, remove } = stepOf(step);
    if (remove) await removeFromVolume(volume.split(","), remove);
    else {
      Deno.mkdirSync(`${staging}/${step}/${"long".repeat(60)}`, { recursive: true });
      for (const [name, size] of add) {
        Deno.writeFileSync(`${staging}/${step}/${name}`, stamped(step, size));
      }
      await addToVolume(volume.split(","), `${staging}/${step}`);
    }
    console.log(String(step));
  }
}
