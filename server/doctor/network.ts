/** Which links this process could open, and how well they would do. */
import { NETMAP_HEADER, statOrNull, Toolchain } from "../../ffi/toolchain.ts";
import {
  asRoot,
  canOpen,
  Capability,
  type Finding,
  hasCapability,
  listNames,
  readText,
  resourceLimit,
  runTool,
} from "./probe.ts";

const MAX_INTERFACES = 16;
/** For 16,000 kernel sockets, each with a file open. */
const AMPLE_DESCRIPTORS = 32_768;
/** By their names in `ethtool -k`, with the names that `ethtool -K` takes. */
const OFFLOADS = {
  "tx-checksumming": "tx",
  "scatter-gather": "sg",
  "tcp-segmentation-offload": "tso",
};

function needsCapabilities(topic: string, names: readonly string[], flag: string): Finding {
  const needed = names.map((name) => `CAP_${name}`).join(" and ");
  const detail = `${flag} needs ${needed}; --net kernel works without`;
  if (Deno.uid() === 0) {
    const remedy = `docker run ${names.map((name) => `--cap-add ${name}`).join(" ")} ...`;
    return { topic, status: "lack", detail, remedy };
  }
  return { topic, status: "lack", detail, remedy: `sudo penstock serve ${flag} --user "$USER"` };
}

export function checkTap(): Finding {
  const topic = "TAP";
  if (!hasCapability(Capability.NET_ADMIN)) {
    return needsCapabilities(topic, ["NET_ADMIN"], "--net tap");
  }
  // Opening the node makes no device.
  if (canOpen("/dev/net/tun", { read: true, write: true })) {
    return { topic, status: "ok", detail: "--net tap is allowed, and --net auto takes it" };
  }
  const remedy = `${asRoot("modprobe tun")}  # in Docker: --device /dev/net/tun`;
  return { topic, status: "lack", detail: "/dev/net/tun cannot be opened", remedy };
}

export function checkPacketSockets(): Finding {
  const topic = "Packet sockets";
  const flag = "--net packet:IFACE";
  const missing = (["NET_RAW", "NET_ADMIN"] as const).filter((name) =>
    !hasCapability(Capability[name])
  );
  if (missing.length === 0) return { topic, status: "ok", detail: `${flag} is allowed` };
  return needsCapabilities(topic, missing, flag);
}

export function checkNetmap(): Finding {
  const topic = "netmap";
  const loaded = statOrNull("/dev/netmap") !== null;
  if (!new Toolchain().hasHeader(NETMAP_HEADER)) {
    return {
      topic,
      status: loaded ? "lack" : "absent",
      detail: `its headers are not installed${loaded ? "" : ", and its module is not loaded"}`,
      remedy: "export PENSTOCK_NETMAP_INCLUDE=/path/to/netmap/sys  # after building netmap",
    };
  }
  if (!loaded) {
    const remedy = asRoot("modprobe netmap");
    return { topic, status: "lack", detail: "its module is not loaded", remedy };
  }
  if (canOpen("/dev/netmap", { read: true, write: true })) {
    return { topic, status: "ok", detail: "--net netmap:PORT is allowed" };
  }
  const remedy = 'sudo penstock serve --net netmap:PORT --user "$USER"';
  return { topic, status: "lack", detail: "/dev/netmap cannot be opened", remedy };
}

/** One finding for each interface that is up. */
export function checkOffloads(): Finding[] {
  const isUp = (name: string) => (Number(readText(`/sys/class/net/${name}/flags`)) & 1) === 1;
  const names = listNames("/sys/class/net").filter((name) => name !== "lo" && isUp(name));
  if (names.length === 0) return [{ topic: "Offloads", status: "absent", detail: "no NIC is up" }];
  const findings: Finding[] = [];
  for (const name of names.slice(0, MAX_INTERFACES)) {
    const features = runTool("ethtool", ["-k", name]);
    if (features === null) {
      const remedy = asRoot("apt-get install ethtool");
      return [{ topic: "Offloads", status: "lack", detail: "unknown without ethtool", remedy }];
    }
    findings.push(judgeOffloads(name, features.text));
  }
  return findings;
}

function judgeOffloads(name: string, features: string): Finding {
  const topic = `Offloads of ${name}`;
  const off = Object.entries(OFFLOADS).filter(([feature]) =>
    !features.includes(`\n${feature}: on`)
  );
  if (off.length === 0) return { topic, status: "ok", detail: "checksums and segmentation are on" };
  const detail = `the CPU does the work of ${off.map(([feature]) => feature).join(", ")}`;
  if (/tx-tcp-segmentation: off \[fixed\]/.test(features)) {
    return { topic, status: "absent", detail };
  }
  const remedy = asRoot(`ethtool -K ${name} ${off.map(([, flag]) => `${flag} on`).join(" ")}`);
  return { topic, status: "lack", detail, remedy };
}

export function checkDescriptors(): Finding {
  const topic = "Descriptors";
  const limit = resourceLimit("open files");
  const detail = `${limit} for open files and kernel sockets`;
  if (limit >= AMPLE_DESCRIPTORS) return { topic, status: "ok", detail };
  return { topic, status: "lack", detail, remedy: asRoot("prlimit --pid $$ --nofile=524288") };
}
