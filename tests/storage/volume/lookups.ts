/** Lookups for tests. As a worker, it looks names up without a pause while commits arrive. */
import { VolumeCatalogue } from "../../../storage/volume/catalogue.ts";

/** Gives the open file, or the failure. */
export function lookUp(catalogue, name) {
  let result;
  const keep = (found) => result = found;
  catalogue.open(name, { onOpen: keep, onOpenFailed: keep });
  return result;
}

/** Each commit gives all the files one larger size, so no lookup may miss or see a smaller one. */
function watch({ plan, names, lastSize }) {
  using catalogue = new VolumeCatalogue(plan, {}, [{}]);
  self.postMessage("ready");
  for (let size = 0, turn = 0; size < lastSize; turn++) {
    const file = lookUp(catalogue, names[turn % names.length]);
    if (!(file.size >= size && file.size <= lastSize)) return `${file.size ?? file} after ${size}`;
    size = file.size;
    file.release();
  }
  return "consistent";
}

if ("WorkerGlobalScope" in globalThis) self.onmessage = ({ data }) => self.postMessage(watch(data));
