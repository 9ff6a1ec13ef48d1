/** A temporary directory that goes when disposed, with short ways to fill it. */
import { dirname } from "node:path";

export class Scratch {
  path = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "penstock-" }));

  /** `files` is text or bytes by name. */
  constructor(files = {}) {
    for (const [name, content] of Object.entries(files)) this.write(name, content);
  }

  at = (name) => `${this.path}/${name}`;

  /** Returns the file's path. */
  write(name, content, mode = 0o644) {
    const path = this.at(name);
    Deno.mkdirSync(dirname(path), { recursive: true, mode: 0o755 });
    Deno.writeFileSync(path, Buffer.from(content), { mode });
    return path;
  }

  script(name, body) {
    return this.write(name, `#!/bin/sh\n${body}\n`, 0o755);
  }

  /** The empty string if there is no such file. */
  read(name) {
    try {
      return Deno.readTextFileSync(this.at(name));
    } catch (error) {
      if (error instanceof Deno.errors.NotFound) return "";
      throw error;
    }
  }

  [Symbol.dispose]() {
    Deno.removeSync(this.path, { recursive: true });
  }
}
