/** `--net packet:IFACE`: a packet socket for each worker, on an interface that the kernel keeps. */
import { readVariable } from "../../ffi/environment.ts";
import { linkShim, type PortHandle, portPointer } from "../../ffi/link.ts";
import { check } from "../../ffi/system.ts";
import { Addressing } from "../ip/addressing.ts";
import type { HostConfig } from "../ip/config.ts";
import { formatMac, parseMac } from "../wire/address.ts";
import { multicastMac, writeMac } from "../wire/ethernet.ts";
import { ALL_NODES, solicitedNode } from "../wire/icmp.ts";
import { addressInUse, choosePorts, claim, derivedMac, EPERM } from "./device.ts";
import { type Device, type DeviceRequest, LinkError, openQueue } from "./device.ts";
import { describeBypass, keepFromKernel } from "./firewall.ts";
import { followFrameLimits } from "./frame_limits.ts";
import { HeldPorts } from "./held_ports.ts";
import { type HostState, readHost } from "./host_state.ts";
import { Lan } from "./lan.ts";
import { type Interface, listInterfaces } from "./netlink.ts";
import { packetFilter } from "./packet_filter.ts";

export function openPacket(name: string, request: DeviceRequest): Device {
  const { resources } = request;
  const takesWholeFrames = readFrameLayout() === "whole";
  const device = findEthernet(name);
  const state = readHost();
  const lan = new Lan(name, request, state, true);
  const { isKernels } = lan;
  const held = isKernels ? new HeldPorts(request) : null;
  // A port that is taken on a service address that nobody asked for does not stop the start.
  for (const { address } of lan.required(state)) held?.hold(address);
  const subnets = held?.follow(lan.subnets) ?? lan.subnets;
  const addresses = subnets.map(({ address }) => address);
  const ports = held?.ports ?? choosePorts(request.ports);
  const taken = isKernels ? undefined : addresses.find((one) => !claim(resources, name, one));
  if (taken) throw addressInUse(taken, "another server");
  const host: HostConfig = {
    // The kernel drops frames for a link address of our own at once, even where it forwards.
    mac: isKernels ? formatMac(device.mac!) : derivedMac(`${device.mac} ${addresses[0]}`),
    mtu: device.mtu,
    addresses: subnets.map(String),
    ...lan.tables(state),
    sharedPorts: isKernels ? ports : undefined,
  };
  const sockets = openSockets(device, host, request);
  if (!isKernels) addMacs(sockets[0], device, new Addressing(host));
  request.log(`packet:${name} answers other machines on its network, and not this one`);
  if (held) held.isShielded = keepFromKernel({ device: name, ports, addresses }, request);
  const bypass = describeBypass(name);
  if (bypass !== null) request.log(bypass);
  reportSmallBuffers(sockets[0], request);
  const queues = sockets.map((one) => [one]);
  const frameLimits = followFrameLimits(device.index, resources);
  let { mac } = host;
  const refresh = (state: HostState): HostConfig | null => {
    const now = state.interfaces.find(({ index }) => index === device.index);
    if (now === undefined) return null;
    const addresses = (held?.follow(lan.served(state)) ?? subnets).map(String);
    if (isKernels && formatMac(now.mac!) !== mac) {
      replaceFilter(sockets, packetFilter(now.mac!, ports));
      mac = formatMac(now.mac!);
    }
    return { ...host, mac, mtu: now.mtu, addresses, ...lan.tables(state) };
  };
  return {
    name,
    host,
    ports,
    queues,
    mayConflict: !isKernels,
    takesWholeFrames,
    frameLimits,
    refresh,
  };
}

function readFrameLayout(): "whole" | "paged" {
  const layout = readVariable("PENSTOCK_FRAMES") ?? "whole";
  if (layout === "whole" || layout === "paged") return layout;
  throw new LinkError(`PENSTOCK_FRAMES must be whole or paged, but is ${JSON.stringify(layout)}`);
}

export function findEthernet(name: string): Interface {
  const all = listInterfaces();
  const device = all.find((found) => found.name === name);
  const fail = (why: string) => new LinkError(`Cannot serve on ${name}: ${why}`);
  if (device === undefined) {
    const names = all.filter(({ mac }) => mac !== null).map((found) => found.name);
    throw fail(`there is no such interface (Ethernet interfaces: ${names.join(", ") || "none"})`);
  }
  if (device.mac === null) throw fail("it is not an Ethernet interface. Use --net tap or kernel.");
  if (!device.isUp) throw fail(`it is down. Run: ip link set ${name} up`);
  return device;
}

/** The kernel picks a socket by flow hash and their number, which stays as long as the link. */
function openSockets(device: Interface, host: HostConfig, request: DeviceRequest): PortHandle[] {
  const shim = linkShim();
  const { receiveQueueFrames: frames, packetSocketMemoryBytes: bytes } = request.limits;
  const filter = packetFilter(parseMac(host.mac), host.sharedPorts);
  const what = `Cannot open a packet socket on ${device.name}`;
  let group = -1;
  return Array.from({ length: request.workers }, () => {
    const socket = openQueue(
      request.resources,
      what,
      { [EPERM]: "that needs root, or CAP_NET_RAW and CAP_NET_ADMIN" },
      (out) => shim.ps_packet_open(device.index, filter, filter.length / 2, frames, bytes, out),
    );
    if (request.workers > 1) {
      group = check(shim.ps_packet_fan_out(portPointer(socket), group), what);
    }
    return socket;
  });
}

function reportSmallBuffers(socket: PortHandle, { limits, log }: DeviceRequest): void {
  const granted = linkShim().ps_packet_buffer_bytes(portPointer(socket));
  const asked = limits.packetSocketMemoryBytes;
  if (granted >= asked) return;
  log(
    `Packet sockets have ${granted} bytes of buffer instead of ${asked}, which costs speed. ` +
      `Grant CAP_NET_ADMIN, or run: sysctl net.core.wmem_max=${asked} net.core.rmem_max=${asked}`,
  );
}

function replaceFilter(sockets: PortHandle[], filter: Uint32Array<ArrayBuffer>): void {
  for (const socket of sockets.map(portPointer)) {
    const result = linkShim().ps_link_replace_filter(socket, filter, filter.length / 2);
    check(result, "Cannot replace a packet socket's filter");
  }
}

function addMacs(socket: PortHandle, device: Interface, { mac, owned }: Addressing): void {
  const groups = owned.filter(({ version }) => version === 6).map(solicitedNode);
  const bytes = new Uint8Array(6);
  for (const wanted of [mac, ...[ALL_NODES, ...groups].map(multicastMac)]) {
    writeMac(new DataView(bytes.buffer), 0, wanted);
    const result = linkShim().ps_packet_add_mac(portPointer(socket), device.index, bytes);
    check(result, `Cannot have ${device.name} receive for ${formatMac(wanted)}`);
  }
}
