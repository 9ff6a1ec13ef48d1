/**
 * Installs the system packages that a task lacks. Only tasks do this; the server never does.
 *
 *     deno run -A tasks/setup.ts serve|libraries|test|debian13|vm|bench|bench:disk
 */
import { fileURLToPath } from "node:url";
import { guestKernel, unpackGuestKernel } from "./guest_kernel.ts";
import { type Machine, thisMachine } from "./machine.ts";
import { hasProgram, type Need, NEEDS } from "./packages.ts";
import { peerNginx, unpackPeerNginx } from "./peer_nginx.ts";

const INSTALL_SCRIPT = fileURLToPath(new URL("./install.sh", import.meta.url));

/** Provides everything for one of `NEEDS`. */
export function setUpTask(task: string): void {
  setUp(NEEDS[task]);
  if (task === "bench") providePeerNginx();
  const boots = (task === "test" || task === "vm") && Deno.build.arch === "x86_64";
  if (!boots || guestKernel() !== null || !hasProgram("apt-get")) return;
  if (thisMachine.root) thisMachine.run(["apt-get", "update", "-qq"]);
  if (!unpackGuestKernel(thisMachine)) thisMachine.log("Going on without a kernel for the VM test");
}

function providePeerNginx(): void {
  if (peerNginx() !== null) return;
  if (thisMachine.root && hasProgram("debootstrap") && unpackPeerNginx(thisMachine)) return;
  thisMachine.log("Going on with this system's nginx, which may be slower than Debian 13's");
}

/** Throws, with the command to run, if something that the task cannot do without is still absent. */
export function setUp(needs: readonly Need[], machine: Machine = thisMachine): void {
  const missing = needs.filter((need) => !need.present());
  if (missing.length === 0) return;
  const obstacle = install(missing, machine);
  const left = missing.filter((need) => !need.present());
  if (left.length === 0) return;
  const packages = packagesOf(left).join(" ");
  const advice = machine.has("apt-get")
    ? `As root, run: apt-get update && apt-get install --no-install-recommends ${packages}`
    : "Install this system's equivalents of those Debian packages.";
  if (left.some((need) => !need.optional)) {
    throw new Error(`Cannot install ${packages}: ${obstacle}. ${advice}`);
  }
  machine.log(`Going on without ${packages}: ${obstacle}. ${advice}`);
}

function packagesOf(needs: readonly Need[]): string[] {
  return [...new Set(needs.flatMap((need) => need.packages))];
}

/** Returns what to blame for anything that is missing afterwards. */
function install(missing: readonly Need[], machine: Machine): string {
  if (!machine.has("apt-get")) return "this system has no apt-get";
  if (!machine.root && !machine.has("sudo")) return "this is not root, and there is no sudo";
  // Nothing optional is worth a password prompt at every start.
  const quiet = missing.every((need) => need.optional) ? ["-n"] : [];
  const sudo = machine.root ? [] : ["sudo", ...quiet];
  machine.log(`Installing ${packagesOf(missing).join(" ")}`);
  if (!machine.root && !machine.run([...sudo, "true"])) return "sudo refused";
  // One unreachable source fails this, though the others may have all that is needed.
  machine.run([...sudo, "apt-get", "update", "-qq"]);
  const offered = missing.filter((need) => need.packages.every((name) => isOffered(name, machine)));
  const services = offered.flatMap((need) => need.service ?? []).join(" ");
  const script = [...sudo, "sh", INSTALL_SCRIPT, services, ...packagesOf(offered)];
  if (offered.length > 0 && !machine.run(script)) return "apt-get failed";
  return offered.length < missing.length ? "apt does not offer it" : "it is still not found";
}

function isOffered(name: string, machine: Machine): boolean {
  return /Candidate: \d/.test(machine.read(["apt-cache", "policy", name]) ?? "");
}

if (import.meta.main) {
  const [task] = Deno.args;
  if (!Object.hasOwn(NEEDS, task)) {
    console.error(`Usage: setup.ts ${Object.keys(NEEDS).join("|")}`);
    Deno.exit(2);
  }
  try {
    setUpTask(task);
  } catch (error) {
    console.error((error as Error).message);
    Deno.exit(1);
  }
}
