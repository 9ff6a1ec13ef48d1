/**
 * Boots Debian's kernel in QEMU and runs one command there as root. The guest has no network device.
 * It sees the host's files read-only, under a layer in its own memory that takes its writes.
 */
import { basename, dirname } from "node:path";
import { guestKernel } from "../../tasks/guest_kernel.ts";
import { hasProgram, toolPath } from "../../tasks/packages.ts";
import { DRIVES, FLAKY_BYTE } from "./drives.ts";

const QEMU = "qemu-system-x86_64";
const BOOT_MODULES = ["virtio_pci", "9pnet_virtio", "9p", "overlay", "nvme", "tun"];
const KERNEL_OPTIONS = [
  "console=ttyS0 loglevel=3 panic=-1",
  // Work that an emulated processor can do without.
  "mitigations=off nokaslr cryptomgr.notests init_on_alloc=0 audit=0",
  // On a busy host the guest stands still for seconds, which these checks take for broken hardware.
  "no_timer_check nowatchdog tsc=reliable rcupdate.rcu_cpu_stall_suppress=1",
];
const MODULE_OPTIONS = { "nvme-core": "io_timeout=600 admin_timeout=600" };
const EXIT_MARK = "penstock-guest-exit";

/** Why no guest can be booted here, or null. */
export function whyNoMachine() {
  if (Deno.build.arch !== "x86_64") return "the guest runs the host's programs, on x86-64 only";
  const missing = [QEMU, "busybox", "cpio", "xz"].filter((name) => !hasProgram(name));
  if (missing.length > 0) return `it needs ${missing.join(", ")}`;
  return guestKernel() === null ? "it needs Debian's kernel" : null;
}

const quote = (word) => `'${word.replaceAll("'", `'\\''`)}'`;

async function shell(script, cwd) {
  const options = { args: ["-ec", script], cwd, env: { PATH: toolPath() } };
  const { success, stderr } = await new Deno.Command("sh", options).output();
  if (!success) throw new Error(`Cannot prepare the guest: ${new TextDecoder().decode(stderr)}`);
}

/** The files of the boot modules, each after those that it needs. */
function bootModules(kernel) {
  const lines = Deno.readTextFileSync(`${kernel.modules}/modules.dep`).split("\n");
  const paths = BOOT_MODULES.flatMap((name) => {
    // A module with no line is built in.
    const line = lines.find((line) => line.split(":")[0].includes(`/${name}.ko`)) ?? "";
    return line.split(/:? +|:/).filter(Boolean).reverse();
  });
  return [...new Set(paths)].map((path) => `${kernel.modules}/${path}`);
}

async function buildInitramfs(workspace, kernel, script) {
  const root = `${workspace}/initramfs`;
  await Deno.mkdir(root);
  const modules = bootModules(kernel);
  const loads = modules.map((path, index) =>
    `insmod /${index}.ko ${MODULE_OPTIONS[basename(path).split(".")[0]] ?? ""}`
  );
  const init = `#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev
${loads.join("\n")}
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs layer /layer
mkdir /layer/upper /layer/work
mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work root /guest
mount --move /dev /guest/dev
mount -t proc proc /guest/proc
mount -t sysfs sys /guest/sys
mount -t tmpfs run /guest/run
cp /bin/busybox /job /guest/run/
exec switch_root /guest /bin/sh /run/job
`;
  await Deno.writeTextFile(`${root}/init`, init, { mode: 0o755 });
  await Deno.writeTextFile(`${root}/job`, script);
  const copies = modules.map((path, index) =>
    `${path.endsWith(".xz") ? "xz -dc" : "cat"} ${quote(path)} > ${index}.ko`
  );
  await shell(
    `mkdir bin dev host layer guest; cp "$(command -v busybox)" bin/; ${copies.join("; ")}
    find . | cpio --quiet -o -H newc > ../initramfs.cpio`,
    root,
  );
  return `${workspace}/initramfs.cpio`;
}

function jobScript(kernel, { words, cwd, env, modules }) {
  const exports = Object.entries({ PATH: toolPath(), ...env })
    .map(([name, value]) => `export ${name}=${quote(value)}`);
  // Through `cat`, so that the command does not take the console for a terminal.
  return `{ (
set -e
${exports.join("\n")}
mkdir -p /lib/modules
mount --bind ${quote(dirname(kernel.modules))} /lib/modules
/run/busybox ip link set lo up
${modules.map((path) => `insmod ${quote(path)}`).join("\n")}
cd ${quote(cwd)}
${words.map(quote).join(" ")}
) </dev/null 2>&1
echo "${EXIT_MARK} $?"; } | cat
/run/busybox poweroff -f
`;
}

async function driveArguments(workspace) {
  const args = [];
  const faults = `${workspace}/faults.conf`;
  await Deno.writeTextFile(
    faults,
    `[inject-error]\nevent = "read_aio"\nsector = "${FLAKY_BYTE / 512}"\nonce = "on"\n`,
  );
  for (const { serial, blockBytes, sizeBytes, transferBytes } of DRIVES) {
    const image = `${workspace}/${serial}.img`;
    await Deno.writeFile(image, new Uint8Array());
    await Deno.truncate(image, sizeBytes);
    args.push(
      ...["-drive", `file=blkdebug:${faults}:${image},if=none,format=raw,id=${serial}`, "-device"],
      `nvme,drive=${serial},serial=${serial},mdts=${Math.log2(transferBytes / 4096)},` +
        `logical_block_size=${blockBytes},physical_block_size=${blockBytes}`,
    );
  }
  return args;
}

/**
 * Runs `job.words` in `job.cwd` with `job.env`, after loading the kernel modules at the paths in
 * `job.modules`. Passes on the console a line at a time, and returns the command's exit status.
 */
export async function runInGuest(workspace, job, { timeoutMs, onLine }) {
  const kernel = guestKernel();
  const initramfs = await buildInitramfs(workspace, kernel, jobScript(kernel, job));
  const qemu = new Deno.Command(QEMU, {
    args: [
      ...["-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-nic", "none"],
      // Never KVM: inside some virtual machines it opens, and then the guest hangs as it boots.
      ...["-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "2G"],
      ...["-kernel", kernel.image, "-initrd", initramfs, "-append"],
      KERNEL_OPTIONS.join(" "),
      "-virtfs",
      "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
      ...await driveArguments(workspace),
    ],
    stdin: "null",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  const timer = setTimeout(() => qemu.kill("SIGKILL"), timeoutMs);
  const complaint = new Response(qemu.stderr).text();
  let status = null;
  let unfinished = "";
  for await (const text of qemu.stdout.pipeThrough(new TextDecoderStream())) {
    const lines = (unfinished + text).split(/\r*\n/);
    unfinished = lines.pop();
    for (const line of lines) {
      if (line.includes(EXIT_MARK)) status = Number(line.split(" ").at(-1));
      else if (status === null) onLine(line);
    }
  }
  clearTimeout(timer);
  const { signal } = await qemu.status;
  const cause = signal === "SIGKILL" ? `it took over ${timeoutMs / 1000} s` : await complaint;
  if (status === null) throw new Error(`The guest did not finish: ${unfinished}\n${cause}`);
  return status;
}
