/** `--net netmap:PORT`: the rings of a NIC, a VALE port or a pipe, shared out among the workers. */
import { linkShim, type PortHandle } from "../../ffi/link.ts";
import { cString } from "../../ffi/system.ts";
import { formatMac } from "../wire/address.ts";
import { ETHERNET_BYTES } from "../wire/ethernet.ts";
import { choosePorts, derivedMac, EACCES, ENOENT, EPERM } from "./device.ts";
import { type Device, type DeviceRequest, LinkError, openQueue } from "./device.ts";
import { readHost } from "./host_state.ts";
import { Lan } from "./lan.ts";
import { listInterfaces } from "./netlink.ts";
import { checkNetmapMtu, checkNetmapOffloads, type Obstacle } from "./netmap_checks.ts";

const ENXIO = 6;
const EBUSY = 16;
const EINVAL = 22;
const ETHERNET_MTU = 1500;

const NEEDS_PRIVILEGE = "that needs root, or access to /dev/netmap";
const ADVICE = {
  [ENOENT]: "/dev/netmap does not exist. Run: modprobe netmap",
  [EACCES]: NEEDS_PRIVILEGE,
  [EPERM]: NEEDS_PRIVILEGE,
  [ENXIO]: "there is no such port",
  [EBUSY]: "another program is using it",
};

export function openNetmap(name: string, request: DeviceRequest): Device {
  if (linkShim().ps_netmap_is_built() === 0) {
    throw new LinkError(
      `Cannot open netmap:${name}: netmap's headers were not found. Install its module and ` +
        "headers from https://github.com/luigirizzo/netmap, or set PENSTOCK_NETMAP_INCLUDE to " +
        "the directory that holds net/netmap_user.h.",
    );
  }
  const nic = listInterfaces().find((found) => found.name === name);
  if (nic?.isUp === false) {
    throw new LinkError(`Cannot open netmap:${name}: it is down. Run: ip link set ${name} up`);
  }
  const state = readHost();
  const lan = new Lan(name, request, state, false);
  const { subnets, isKernels } = lan;
  const { queues, bufferBytes } = openRings(name, request, nic && checkNetmapMtu(name, nic.mtu));
  const merging = nic && checkNetmapOffloads(name);
  if (merging) request.log(describe(merging));
  const host = {
    // The kernel no longer hears a NIC whose rings we hold, so we take its place.
    mac: nic?.mac ? formatMac(nic.mac) : derivedMac(`${name} ${subnets[0].address}`),
    mtu: Math.min(nic?.mtu ?? ETHERNET_MTU, bufferBytes - ETHERNET_BYTES),
    takesUnfinishedChecksums: nic !== undefined,
    addresses: subnets.map(String),
    ...lan.tables(state),
  };
  return { name, host, ports: choosePorts(request.ports), queues, mayConflict: !isKernels };
}

function describe({ detail, remedy }: Obstacle): string {
  return `${detail}. Run: ${remedy}`;
}

/** Frames may arrive on any receive ring, so those beyond one a worker are dealt out too. */
function openRings(name: string, { workers, resources }: DeviceRequest, mtu?: Obstacle | null) {
  const advice = mtu ? { ...ADVICE, [EINVAL]: describe(mtu) } : ADVICE;
  const what = `Cannot open netmap:${name}`;
  const shape = new Int32Array(3);
  const open = (ring: number) =>
    openQueue(resources, what, advice, (out) => {
      const transmits = Number(ring < workers);
      return linkShim().ps_netmap_open(cString(name), ring, transmits, workers, shape, out);
    });
  const queues: PortHandle[][] = [[open(0)]];
  const [receiveRings, transmitRings, bufferBytes] = shape;
  const pairs = Math.min(receiveRings, transmitRings);
  if (pairs < workers) {
    throw new LinkError(
      `${what}: ${workers} workers need a ring pair each, and it has ${pairs}. ` +
        "Lower --workers, or give a NIC more queues with ethtool -L.",
    );
  }
  for (let ring = 1; ring < receiveRings; ring++) (queues[ring % workers] ??= []).push(open(ring));
  return { queues, bufferBytes };
}
