/** What opening a TAP, packet or netmap link takes and gives, and the steps that they share. */
import { createHash, randomInt } from "node:crypto";
import { linkShim, type PortHandle, portPointer } from "../../ffi/link.ts";
import { check, cString, system, SystemError } from "../../ffi/system.ts";
import type { HostConfig } from "../ip/config.ts";
import { formatMac, type IpAddress, type Subnet } from "../wire/address.ts";
import type { FollowOptions } from "./follow.ts";

export const EPERM = 1;
export const ENOENT = 2;
export const EACCES = 13;
const EADDRINUSE = 98;

export interface LinkLimits {
  readonly receiveQueueFrames: number;
  readonly packetSocketMemoryBytes: number;
  readonly pcapSizeBytes: number;
}

/** A link that cannot be opened as asked. */
export class LinkError extends Error {
  override readonly name: string = "LinkError";
}

export interface AskedAddress {
  readonly subnet: Subnet;
  readonly hasPrefix: boolean;
}

export interface DeviceRequest {
  readonly addresses: readonly AskedAddress[];
  readonly gateways: readonly IpAddress[];
  readonly ports: readonly number[];
  readonly workers: number;
  readonly limits: LinkLimits;
  readonly log: (line: string) => void;
  /** Closes whatever is opened. */
  readonly resources: DisposableStack;
}

export interface Device {
  readonly name: string;
  readonly host: HostConfig;
  readonly ports: readonly number[];
  /** Each worker's queues. */
  readonly queues: readonly (readonly PortHandle[])[];
  /** Other hosts share the link, and one of them may have our addresses. */
  readonly mayConflict: boolean;
  readonly takesWholeFrames?: boolean;
  /** Set if it follows the host's network. */
  readonly refresh?: FollowOptions["refresh"];
  readonly frameLimits?: Int32Array;
}

/** As `check`, with `advice` on how to mend some errnos. */
export function checkAdvised(
  result: number,
  what: string,
  advice: Readonly<Record<number, string>>,
): number {
  const errno = -result;
  if (!(errno in advice)) return check(result, what);
  throw new LinkError(`${what}: ${advice[errno]}`, { cause: new SystemError(what, errno) });
}

/** Opens a queue through `open`, which returns an errno. */
export function openQueue(
  resources: DisposableStack,
  what: string,
  advice: Readonly<Record<number, string>>,
  open: (out: BigUint64Array<ArrayBuffer>) => number,
): PortHandle {
  const out = new BigUint64Array(1);
  checkAdvised(open(out), what, advice);
  return resources.adopt(out[0], (queue) => linkShim().ps_link_close(portPointer(queue)));
}

/** Returns false if another server in this network namespace has claimed `address` in `scope`. */
export function claim(resources: DisposableStack, scope: string, address: IpAddress): boolean {
  const fd = linkShim().ps_link_claim(cString(`penstock ${address} ${scope}`));
  if (fd === -EADDRINUSE) return false;
  resources.adopt(check(fd, `Cannot claim ${address}`), system().ps_close);
  return true;
}

export function addressInUse(address: IpAddress, by: string): LinkError {
  return new LinkError(`Cannot use ${address}: it is in use by ${by}. Choose another --address.`);
}

/** A locally administered address that is the same at each start, so peers' caches stay right. */
export function derivedMac(seed: string): string {
  return formatMac(0x0e * 2 ** 40 + createHash("sha256").update(seed).digest().readUIntBE(0, 5));
}

/** Replaces each port 0 with one from the dynamic range. On an address of our own all are free. */
export function choosePorts(ports: readonly number[]): number[] {
  const chosen = [...ports];
  for (let i = 0; i < chosen.length; i++) {
    while (chosen[i] === 0) {
      const port = randomInt(49_152, 65_536);
      if (!chosen.includes(port)) chosen[i] = port;
    }
  }
  return chosen;
}
