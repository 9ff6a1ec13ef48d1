/** Follows the largest frame that a device will cut into segments, for all workers to read. */
import { SystemError } from "../../ffi/system.ts";
import { FrameLimit } from "../ip/link.ts";
import { linkAttributes } from "./netlink.ts";

const IFLA = {
  LINK: 5,
  LINK_NETNSID: 37,
  GSO_MAX_SEGS: 40,
  GSO_MAX_SIZE: 41,
  GSO_IPV4_MAX_SIZE: 63,
};
/** The kernel's own limit on devices that are stacked on each other. */
const MAX_DEPTH = 8;
const NO_LIMIT = 2 ** 30 - 1;
/** The kernel announces no change of these limits, so they are asked for. */
const CHECK_MS = 1000;

/** Gives the numbers of `Link.frameLimits`, in shared memory, and keeps them up to date. */
export function followFrameLimits(index: number, resources: DisposableStack): Int32Array {
  const limits = new Int32Array(new SharedArrayBuffer(8));
  limits.set(readLimits(index));
  const refresh = () => {
    try {
      limits.set(readLimits(index));
    } catch (error) {
      // The last limits stay. If the device has gone, the workers say so.
      if (!(error instanceof SystemError)) throw error;
    }
  };
  resources.adopt(setInterval(refresh, CHECK_MS), clearInterval);
  return limits;
}

/** A frame must also fit each device beneath, such as a VLAN's NIC. */
function readLimits(index: number): number[] {
  const limits = [NO_LIMIT, NO_LIMIT];
  for (let depth = 0, upper = 0; depth < MAX_DEPTH; depth++) {
    const found = linkAttributes(index);
    const read = (type: number) => found.get(type)?.getUint32(0, true);
    const lower = found.has(IFLA.LINK_NETNSID) ? undefined : read(IFLA.LINK);
    // The ends of a veth pair name each other, and neither is beneath.
    if (lower === upper && depth > 0) break;
    const tighten = (limit: number, type: number) =>
      limits[limit] = Math.min(limits[limit], read(type) ?? NO_LIMIT);
    tighten(FrameLimit.bytes, IFLA.GSO_MAX_SIZE);
    tighten(FrameLimit.bytes, IFLA.GSO_IPV4_MAX_SIZE);
    tighten(FrameLimit.segments, IFLA.GSO_MAX_SEGS);
    if (!lower) break;
    [upper, index] = [index, lower];
  }
  return limits;
}
