/** What a worker's IP layer is told at start. It is structured-cloneable. */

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
}

export interface HostConfig {
  readonly mac: string;
  readonly mtu: number;
  /** `IP/PREFIX`. Each subnet is on the link. `AddressPair.local` counts in this list. */
  readonly addresses: readonly string[];
  /** The longest prefix wins, then a gateway in the local address's subnet, then the first. */
  readonly routes?: readonly RouteConfig[];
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
