/** Real FUSE mounts, whose process a test can stop, continue and kill. */
import { hasProgram, toolPath } from "../../../tasks/packages.ts";
import { until } from "../../support/server.ts";
import { command } from "../harness.ts";

function whyNoFuse() {
  if (Deno.uid() !== 0) return "mounting needs root";
  if (!hasProgram("bindfs")) return "bindfs is not installed";
  try {
    Deno.openSync("/dev/fuse", { read: true, write: true }).close();
    return null;
  } catch {
    return "/dev/fuse cannot be opened";
  }
}

export function fuseTest(name, body) {
  const why = whyNoFuse();
  Deno.test(why ? `${name} (skipped: ${why})` : name, { ignore: why !== null }, body);
}

/** Shows `from` at `at`. The kernel caches no name or attribute, so every call reaches bindfs. */
export async function mountFuse(from, at, ...flags) {
  Deno.mkdirSync(at, { recursive: true });
  const uncached = "attr_timeout=0,entry_timeout=0,negative_timeout=0";
  // Only libfuse 2 has to be told that it may cover files.
  if (/ 2\./.test(command("bindfs", "--fuse-version"))) flags.push("-o", "nonempty");
  const args = ["-f", "-o", uncached, ...flags, from, at];
  const child = new Deno.Command("bindfs", { args, env: { PATH: toolPath() } }).spawn();
  const listed = ` ${at.replaceAll(" ", "\\040")} `;
  await until("the mount", () => Deno.readTextFileSync("/proc/self/mountinfo").includes(listed));
  let alive = true;
  const kill = async () => {
    if (alive) child.kill("SIGKILL");
    alive = false;
    await child.status;
  };
  const tasks = `/proc/${child.pid}/task`;
  const isStopped = ({ name }) => /\) T /.test(Deno.readTextFileSync(`${tasks}/${name}/stat`));
  return {
    async stop() {
      child.kill("SIGSTOP");
      await until("bindfs to stop", () => [...Deno.readDirSync(tasks)].every(isStopped));
    },
    resume: () => child.kill("SIGCONT"),
    kill,
    async [Symbol.asyncDispose]() {
      await kill();
      command("umount", "--lazy", "--no-canonicalize", at);
    },
  };
}
