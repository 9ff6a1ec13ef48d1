/** Whether the link, addresses and ports of a configuration would work. It opens no link. */
import { constants } from "node:os";
import { SystemError } from "../../ffi/system.ts";
import { tryBinding } from "../../stack/kernel/prepare.ts";
import type { DeviceRequest } from "../../stack/link/device.ts";
import { describeBypass } from "../../stack/link/firewall.ts";
import { HeldPorts } from "../../stack/link/held_ports.ts";
import { readHost } from "../../stack/link/host_state.ts";
import { Lan } from "../../stack/link/lan.ts";
import { checkNetmapMtu, checkNetmapOffloads } from "../../stack/link/netmap_checks.ts";
import { findEthernet } from "../../stack/link/packet.ts";
import { requestOf } from "../../stack/link/prepare.ts";
import type { Settings } from "../options/settings.ts";
import { checkNetmap, checkPacketSockets, checkTap } from "./network.ts";
import { asRoot, Capability, type Finding, hasCapability } from "./probe.ts";
import { rehearse, type Warn } from "./rehearse.ts";

export async function checkConfiguredLink(settings: Settings): Promise<Finding[]> {
  const [, kind, name] = /^(\w+):?(.*)$/.exec(settings.net)!;
  const ports = [settings.port, settings.tlsPort].filter((port) => port !== null);
  const withRequest = (step: (request: DeviceRequest) => string) =>
    rehearse("Network", (log) => {
      using resources = new DisposableStack();
      return step(requestOf({ ...settings, ports, log }, resources));
    });
  if (kind === "packet") {
    return [
      ...hasCapability(Capability.NET_RAW) ? [] : required(checkPacketSockets()),
      ...await withRequest((request) => tryPacket(name, request)),
      ...await checkFirewall(name),
    ];
  }
  if (kind === "netmap") {
    return [
      ...required(checkNetmap()),
      ...await withRequest((request) => tryNetmap(name, request)),
      ...await checkFirewall(name),
    ];
  }
  if (kind === "tap") return [...required(checkTap()), ...await withRequest(() => "a TAP device")];
  if (kind === "auto" && checkTap().status === "ok") {
    return [{ topic: "Network", status: "ok", detail: "a TAP device, or else kernel sockets" }];
  }
  return await rehearse("Network", (warn) => {
    unlessTaken(() => tryBinding(settings.address, ports), warn);
    return "kernel sockets, under the firewall's rules";
  });
}

/** What the machine may lack, this configuration may not. */
function required(finding: Finding): Finding[] {
  return finding.status === "ok" ? [] : [{ ...finding, topic: "Link", status: "fault" }];
}

/** The server that is to be replaced may have the port. */
function unlessTaken(bind: () => void, warn: Warn): void {
  try {
    bind();
  } catch (error) {
    if (!(error instanceof SystemError && error.errno === constants.errno.EADDRINUSE)) throw error;
    warn(`${error.message}. Whatever has it must stop first.`);
  }
}

function tryPacket(name: string, request: DeviceRequest): string {
  findEthernet(name);
  const state = readHost();
  const lan = new Lan(name, request, state, true);
  lan.tables(state);
  if (!lan.isKernels) return `${name}, as a host of its own at ${lan.subnets.join(", ")}`;
  const held = new HeldPorts(request);
  unlessTaken(() => {
    for (const { address } of lan.required(state)) held.hold(address);
    held.follow(lan.subnets);
  }, request.log);
  return `${name}, sharing ${lan.subnets.map(({ address }) => address).join(", ")}`;
}

function tryNetmap(name: string, request: DeviceRequest): string {
  const state = readHost();
  const isNic = state.interfaces.some((found) => found.name === name);
  const nic = isNic ? findEthernet(name) : null;
  for (const obstacle of nic ? [checkNetmapOffloads(name), checkNetmapMtu(name, nic.mtu)] : []) {
    if (obstacle !== null) request.log(`${obstacle.detail}. Run: ${asRoot(obstacle.remedy)}`);
  }
  const lan = new Lan(name, request, state, false);
  lan.tables(state);
  return `netmap:${name}, at ${lan.subnets.join(", ")}`;
}

function checkFirewall(name: string): Promise<Finding[]> {
  return rehearse("Firewall", (warn) => {
    const bypass = describeBypass(name);
    if (bypass !== null) warn(bypass);
    return "it has no input rule for clients to pass by";
  });
}
