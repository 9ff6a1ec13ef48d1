/** What a worker's IP layer is told, at start and at each change. It is structured-cloneable. */
import type { IpVersion } from "../wire/address.ts";

export const MAIN_TABLE = 254;

export interface IpLimits {
  readonly neighbours: number;
  readonly heldFrames: number;
  readonly neighbourReachableMs: number;
  readonly neighbourIdleMs: number;
  readonly solicitationsPerSecond: number;
  readonly echoRepliesPerSecond: number;
  readonly sharedErrorsPerSecond: number;
}

export interface RouteConfig {
  /** `IP/PREFIX`. */
  readonly destination: string;
  /** Null if the destination is on the link. */
  readonly gateway: string | null;
  /** Next hops that share the connections, in place of `gateway`. */
  readonly paths?: readonly { readonly gateway: string | null; readonly weight: number }[];
  /** It leads nowhere: `refuse` leaves the peer unanswered, and `throw` goes on to the next rule. */
  readonly end?: "refuse" | "throw";
  readonly table?: number;
  /** `IP/PREFIX`: it holds only for these addresses of ours. */
  readonly source?: string;
  readonly mtu?: number;
}

/** A range, or with a `mask` below 0xffff, the ports that agree with `first` in those bits. */
export interface PortMatch {
  readonly first: number;
  readonly last: number;
  readonly mask: number;
}

/** As in ip-rule(8). With neither `table` nor `goto`, it leaves the peer unanswered. */
export interface RuleConfig {
  readonly version: IpVersion;
  readonly priority: number;
  readonly from?: string;
  readonly to?: string;
  readonly localPorts?: PortMatch;
  readonly remotePorts?: PortMatch;
  readonly isInverted?: boolean;
  readonly table?: number;
  /** A later priority. */
  readonly goto?: number;
  /** The table's answer is ignored if its prefix is no longer than this. */
  readonly suppressBits?: number;
}

export interface HostConfig {
  readonly mac: string;
  readonly mtu: number;
  /** `IP/PREFIX`. Each subnet is on the link, unless `linkAddresses` is set. */
  readonly addresses: readonly string[];
  /** The longest prefix wins, then a gateway in the local address's subnet, then the first. */
  readonly routes?: readonly RouteConfig[];
  /** In order. Without them, the main table is used. */
  readonly rules?: readonly RuleConfig[];
  /** Those whose link address is given, and never asked for. */
  readonly neighbours?: readonly { readonly address: string; readonly mac: string }[];
  /**
   * The kernel's `IP/PREFIX` on this link, from which to ask for neighbours: a service address that
   * other machines have too must not appear in ARP. With these, `routes` alone decide, in order.
   */
  readonly linkAddresses?: readonly string[];
  /**
   * Set if the kernel has the same addresses. It then answers ARP, neighbour solicitations and
   * echo, and TCP to any port but these.
   */
  readonly sharedPorts?: readonly number[];
  /** The only other station is this machine's kernel, which is the way to everywhere. */
  readonly pointToPoint?: boolean;
  /**
   * The link cannot vouch for a frame that came from this machine or was merged by its kernel. Such
   * a frame is known by its unfinished checksum, which damage matches as rarely as a right one.
   */
  readonly takesUnfinishedChecksums?: boolean;
  /** Tell the link about our addresses at start. One worker does. */
  readonly announce?: boolean;
}
