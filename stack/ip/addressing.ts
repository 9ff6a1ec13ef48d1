/** Our addresses and routes: which packets are ours, and which neighbour leads to a peer. */
import { IpAddress, type Mac, parseMac, parseSubnet, type Subnet } from "../wire/address.ts";
import type { HostConfig } from "./config.ts";
import { type Hop, Routing } from "./routing.ts";

const REMEMBERED_ADDRESSES = 1024;

/** The link-local address that a station makes from its own (RFC 4291, appendix A). */
export function linkLocalAddress(mac: Mac): IpAddress {
  const maker = Math.floor(mac / 2 ** 24) ^ 0x02_0000;
  return new IpAddress(6, 0xfe80_0000, 0, maker << 8 | 0xff, 0xfe00_0000 | mac % 2 ** 24);
}

/** It never changes: a new configuration makes a new one. */
export class Addressing {
  readonly mac: Mac;
  readonly mtu: number;
  /** The addresses that we serve. */
  readonly subnets: readonly Subnet[];
  /** Those, then the kernel's others on the link, or a link-local address if IPv6 needs one. */
  readonly owned: readonly IpAddress[];
  readonly gateways: readonly IpAddress[];
  /** The kernel has our addresses too, and speaks for them. */
  readonly isShared: boolean;
  readonly isPointToPoint: boolean;
  readonly #routing: Routing;
  readonly #direct: Hop;
  readonly #linkSubnets: readonly Subnet[];
  /** The id of each served address. Connections know theirs by it, so it outlasts a change. */
  readonly #ids: readonly number[];
  readonly #subnetsById: Map<number, Subnet>;
  /** With those of addresses that have left, whose connections go on if they return. */
  readonly #idsByAddress: Map<string, number>;
  #nextId: number;

  constructor(config: HostConfig, former?: Addressing) {
    this.mac = parseMac(config.mac);
    this.mtu = config.mtu;
    this.subnets = config.addresses.map(parseSubnet);
    this.isShared = config.sharedPorts !== undefined;
    this.isPointToPoint = config.pointToPoint ?? false;
    this.#routing = new Routing(config);
    this.gateways = this.#routing.gateways;
    this.#direct = { gateway: null, mtu: config.mtu, weight: 1 };
    this.#linkSubnets = (config.linkAddresses ?? []).map(parseSubnet);
    const served = this.subnets.map((subnet) => subnet.address);
    const usesIpv6 = [...served, ...this.gateways].some(({ version }) => version === 6);
    const others = usesIpv6 && !this.isShared
      ? [linkLocalAddress(this.mac)]
      : this.#linkSubnets.map(({ address }) => address);
    this.owned = [...served, ...others];
    this.#nextId = former ? former.#nextId : 0;
    const ids = this.#idsByAddress = new Map(former ? former.#idsByAddress : []);
    this.#ids = served.map(String).map((address) => {
      const id = ids.get(address) ?? this.#nextId++;
      ids.delete(address);
      ids.set(address, id);
      return id;
    });
    for (const address of ids.keys()) {
      if (ids.size > served.length + REMEMBERED_ADDRESSES) ids.delete(address);
    }
    this.#subnetsById = new Map(this.#ids.map((id, i) => [id, this.subnets[i]]));
  }

  /** The address's place in `owned`, or -1. */
  indexOf(address: IpAddress): number {
    for (let i = 0; i < this.owned.length; i++) if (this.owned[i].equals(address)) return i;
    return -1;
  }

  /** What `AddressPair.local` is for an address, or -1 if we do not serve it. */
  idOf(address: IpAddress): number {
    const index = this.indexOf(address);
    return index >= 0 && index < this.#ids.length ? this.#ids[index] : -1;
  }

  /** Undefined once the address has left. */
  subnetOf(id: number): Subnet | undefined {
    return this.#subnetsById.get(id);
  }

  /** Whether no other host can have sent a packet from `source` (RFC 1122, section 3.2.1.3). */
  isMartian(source: IpAddress): boolean {
    if (!source.isUnicast && !(this.isPointToPoint && source.isLoopback)) return true;
    for (let i = 0; i < this.subnets.length; i++) {
      const subnet = this.subnets[i];
      if (subnet.address.equals(source) || subnet.isBroadcast(source)) return true;
    }
    return false;
  }

  /** The way from our address `local` to `remote`, or null. */
  nextHop(local: Subnet, remote: IpAddress, localPort: number, remotePort: number): Hop | null {
    if (remote.isLinkLocal || this.isPointToPoint) return this.#direct;
    return this.#routing.find(local, remote, localPort, remotePort);
  }

  /** The same for a packet that belongs to no connection. */
  anyHop(remote: IpAddress): Hop | null {
    if (remote.isLinkLocal) return this.#direct;
    const local = nearest(this.subnets, remote);
    return local === undefined ? null : this.nextHop(local, remote, 0, 0);
  }

  isOnLink(address: IpAddress): boolean {
    return !this.isMartian(address) && this.anyHop(address)?.gateway === null;
  }

  /** The address of ours from which to ask for `neighbour`. */
  sourceFor(neighbour: IpAddress): IpAddress | undefined {
    const subnet = nearest(this.#linkSubnets, neighbour) ??
      this.subnets.find((subnet) => subnet.contains(neighbour));
    return subnet?.address ?? this.owned.findLast(({ version }) => version === neighbour.version);
  }
}

function nearest(subnets: readonly Subnet[], other: IpAddress): Subnet | undefined {
  return subnets.find((subnet) => subnet.contains(other)) ??
    subnets.find(({ address }) => address.version === other.version);
}
