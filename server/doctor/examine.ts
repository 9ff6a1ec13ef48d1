/** What this machine offers. Every check works, or says that it cannot, without the shim. */
import { bestCipherBackend } from "../../crypto/ciphers.ts";
import { ShimError } from "../../ffi/build.ts";
import { shimPath } from "../../ffi/library.ts";
import { system } from "../../ffi/system.ts";
import { installCommand, IPSEC_MB, Toolchain } from "../../ffi/toolchain.ts";
import { checkHugePages, checkLockedMemory, checkNvme, checkRing, checkSource } from "./disks.ts";
import {
  checkDescriptors,
  checkNetmap,
  checkOffloads,
  checkPacketSockets,
  checkTap,
} from "./network.ts";
import { type Finding, readText } from "./probe.ts";

export type { Finding };

/** `sources` are the directories or disks to try direct reads on. */
export function examine(sources: readonly string[]): Finding[] {
  const shim = checkShim();
  if (Deno.build.os !== "linux") return [shim];
  const shimWorks = shim.status === "ok";
  return [
    describeSystem(),
    shim,
    checkAes(shimWorks),
    checkTap(),
    checkPacketSockets(),
    checkNetmap(),
    ...checkOffloads(),
    checkDescriptors(),
    checkRing(shimWorks),
    checkLockedMemory(),
    checkHugePages(),
    ...sources.flatMap((source) => checkSource(source, shimWorks)),
    checkNvme(shimWorks),
  ];
}

function describeSystem(): Finding {
  const parts = [
    `Linux ${Deno.osRelease()} on ${Deno.build.arch}`,
    `${navigator.hardwareConcurrency} cores`,
    `Deno ${Deno.version.deno}`,
    Deno.uid() === 0 ? "root" : `user ${Deno.uid()}`,
  ];
  return { topic: "System", status: "ok", detail: parts.join(", ") };
}

function checkShim(): Finding {
  const topic = "Shim";
  try {
    system();
    return { topic, status: "ok", detail: shimPath() };
  } catch (error) {
    if (!(error instanceof ShimError)) throw error;
    const [detail, remedy] = error.message.split(". Run: ");
    return { topic, status: "fault", detail, remedy };
  }
}

function checkAes(shimWorks: boolean): Finding {
  const topic = "Vector AES";
  const flags = readText("/proc/cpuinfo").match(/^(?:flags|Features)\s*:(.*)/m)?.[1].split(" ") ??
    [];
  if (!flags.includes("aes")) {
    return { topic, status: "absent", detail: "this CPU has no AES instructions" };
  }
  if (Deno.build.arch !== "x86_64") {
    return { topic, status: "ok", detail: "OpenSSL uses this CPU's AES instructions" };
  }
  const installed = new Toolchain().hasHeader(IPSEC_MB.header);
  const used = shimWorks ? bestCipherBackend() === "ipsec-mb" : installed;
  if (installed && !used) {
    const detail = "libipsec-mb does not suit this CPU, build or FIPS mode, so OpenSSL encrypts";
    return { topic, status: "absent", detail };
  }
  if (!used) {
    const detail = "libipsec-mb is not in use, so OpenSSL encrypts";
    return { topic, status: "lack", detail, remedy: installCommand([IPSEC_MB]) };
  }
  return flags.includes("vaes")
    ? { topic, status: "ok", detail: "libipsec-mb, on a CPU with VAES" }
    : { topic, status: "absent", detail: "this CPU has no VAES; libipsec-mb uses AES-NI" };
}
