/** Works out our addresses and routes on an Ethernet, from the options and from the kernel's. */
import { type HostConfig, MAIN_TABLE, type RouteConfig } from "../ip/config.ts";
import { formatMac, type IpAddress, Subnet } from "../wire/address.ts";
import { type DeviceRequest, LinkError } from "./device.ts";
import type { HostState } from "./host_state.ts";
import type { InterfaceAddress } from "./netlink.ts";
import type { KernelPath, KernelRoute } from "./netlink_routes.ts";

/** Every worker has a copy of these, and makes it again at each change. */
export const MAX_ROUTES = 16_384;
export const MAX_FIXED_NEIGHBOURS = 16_384;
/** Each packet looks through our addresses in turn. */
export const MAX_ADDRESSES = 1024;
const LOOPBACK_INDEX = 1;

export type Tables = Pick<HostConfig, "routes" | "rules" | "neighbours" | "linkAddresses">;

export class Lan {
  /** What we serve at the start. */
  readonly subnets: readonly Subnet[];
  /** The addresses are the kernel's. That is settled at the start. */
  readonly isKernels: boolean;
  readonly #name: string;
  readonly #index: number | undefined;
  readonly #request: DeviceRequest;
  readonly #isBesideKernel: boolean;
  #warnings = new Set<string>();

  /**
   * `isBesideKernel` means that the kernel goes on hearing the interface, and so takes packets there
   * for any address of the machine. A port of netmap's may be no interface at all.
   */
  constructor(name: string, request: DeviceRequest, state: HostState, isBesideKernel: boolean) {
    this.#name = name;
    this.#index = state.interfaces.find((found) => found.name === name)?.index;
    this.#request = request;
    this.#isBesideKernel = isBesideKernel;
    const subnets = this.subnets = this.#wanted(state);
    if (subnets.length === 0) {
      throw new LinkError(`Cannot serve on ${name}: it has no address. Give one with --address.`);
    }
    const loopback = subnets.find(({ address }) => address.isLoopback);
    if (loopback) throw new LinkError(`Cannot use ${loopback.address} on ${name}: it is loopback`);
    const held = subnets.filter(({ address }) => this.#findLocal(state, address));
    if (held.length > 0 && held.length < subnets.length) {
      const holder = isBesideKernel ? "this machine" : name;
      throw new LinkError(
        `Cannot mix ${held[0].address}, which ${holder} has, with addresses that it lacks`,
      );
    }
    this.isKernels = held.length > 0;
    const onLink = this.#isShared ? this.#own(state).map(({ subnet }) => subnet) : [];
    for (const gateway of request.gateways) checkGateway(gateway, [...subnets, ...onLink]);
  }

  /** Those of `subnets` without which the start should fail. There is at least one. */
  required(state: HostState): readonly Subnet[] {
    const own = this.#own(state).map(({ subnet }) => subnet);
    if (this.#request.addresses.length > 0) return this.subnets;
    return this.subnets.filter((subnet, i) => i === 0 || own.includes(subnet));
  }

  /** What to serve now. */
  served(state: HostState): readonly Subnet[] {
    if (!this.#isShared) return this.subnets;
    return this.#wanted(state).filter(({ address }) => this.#findLocal(state, address));
  }

  /** Also says what keeps clients from being served, once for as long as it lasts. */
  tables(state: HostState): Tables {
    const name = this.#name;
    const routes = [...this.#askedRoutes(state), ...this.#inheritedRoutes(state)];
    const neighbours = state.neighbours.filter((found) => found.interfaceIndex === this.#index);
    const warnings = [...this.#strayRoutes(state), ...this.#strayAddresses(state)];
    if (routes.length > MAX_ROUTES) {
      warnings.push(
        `${name} has over ${MAX_ROUTES} routes, and only the widest are used. ` +
          "For all of them, use --net kernel.",
      );
    }
    if (neighbours.length > MAX_FIXED_NEIGHBOURS) {
      warnings.push(`Only ${MAX_FIXED_NEIGHBOURS} of the permanent neighbours on ${name} are used`);
    }
    for (const line of warnings) if (!this.#warnings.has(line)) this.#request.log(line);
    this.#warnings = new Set(warnings);
    return {
      routes: routes.slice(0, MAX_ROUTES),
      rules: state.rules,
      neighbours: neighbours.slice(0, MAX_FIXED_NEIGHBOURS)
        .map(({ address, mac }) => ({ address: `${address}`, mac: formatMac(mac) })),
      linkAddresses: this.#isShared ? this.#own(state).map(({ subnet }) => `${subnet}`) : undefined,
    };
  }

  get #isShared(): boolean {
    return this.isKernels && this.#isBesideKernel;
  }

  #own({ addresses }: HostState): InterfaceAddress[] {
    return addresses.filter(({ interfaceIndex }) => interfaceIndex === this.#index);
  }

  /** The interface's addresses, and then the service addresses on `lo`. */
  #servable(state: HostState): Subnet[] {
    const onLoopback = state.addresses
      .filter(({ interfaceIndex }) => this.#isBesideKernel && interfaceIndex === LOOPBACK_INDEX);
    const found = [...this.#own(state), ...onLoopback].filter(({ isServable }) => isServable);
    return [...Map.groupBy(found, ({ subnet }) => `${subnet.address}`).values()]
      .map(([first]) => first.subnet);
  }

  #wanted(state: HostState): Subnet[] {
    if (this.#request.addresses.length === 0) return this.#servable(state).slice(0, MAX_ADDRESSES);
    return this.#request.addresses.map(({ subnet, hasPrefix }) => {
      const around = this.#findLocal(state, subnet.address) ??
        this.#own(state).find((found) => found.subnet.contains(subnet.address))?.subnet;
      return hasPrefix || !around ? subnet : new Subnet(subnet.address, around.prefixBits);
    });
  }

  /** The address as the kernel has it, if it would take packets for it on this interface. */
  #findLocal(state: HostState, address: IpAddress): Subnet | undefined {
    const isIt = ({ subnet }: InterfaceAddress) => subnet.address.equals(address);
    const own = this.#own(state).find(isIt)?.subnet;
    if (own || !this.#isBesideKernel || address.isLinkLocal) return own;
    // A local route to everything is a transparent proxy's, and only for the packets that it marks.
    const isLocal = state.addresses.some(isIt) ||
      state.routes.some(({ kind, destination }) =>
        kind === "local" && destination.prefixBits > 0 && destination.contains(address)
      );
    return isLocal ? new Subnet(address, address.toBytes().length * 8) : undefined;
  }

  /** The options' gateways, and the subnets that they put on the link of a shared address. */
  #askedRoutes(state: HostState): RouteConfig[] {
    const { gateways, addresses } = this.#request;
    const own = this.#own(state).map(({ subnet }) => `${subnet}`);
    const widened = addresses.filter(({ subnet, hasPrefix }) =>
      this.#isShared && hasPrefix && !own.includes(`${subnet}`) &&
      this.#own(state).some((found) => found.subnet.address.equals(subnet.address))
    );
    return [
      ...widened.map(({ subnet }) => ({ destination: `${subnet}`, gateway: null })),
      ...gateways.map((gateway) => ({
        destination: gateway.version === 4 ? "0.0.0.0/0" : "::/0",
        gateway: `${gateway}`,
      })),
    ];
  }

  /** Widest first, and for each destination best first. */
  #inheritedRoutes(state: HostState): RouteConfig[] {
    const versions = new Set(this.served(state).map(({ address }) => address.version));
    const ipv6Mtu = state.interfaces.find(({ index }) => index === this.#index)?.ipv6Mtu;
    return state.routes
      .filter((route) => versions.has(route.destination.address.version) && this.#isUsable(route))
      .sort((a, b) => a.destination.prefixBits - b.destination.prefixBits || a.rank - b.rank)
      .slice(0, MAX_ROUTES + 1)
      .map((route) => {
        const paths = route.paths.filter((path) => this.#canTake(route, path))
          .map(({ gateway, weight }) => ({ gateway: gateway && `${gateway}`, weight }));
        return {
          destination: `${route.destination}`,
          gateway: paths[0]?.gateway ?? null,
          paths: paths.length > 1 ? paths : undefined,
          end: route.kind === "refuse" || route.kind === "throw" ? route.kind : undefined,
          table: route.table,
          source: route.source?.toString(),
          mtu: route.mtu || (route.destination.address.version === 6 ? ipv6Mtu : undefined),
        };
      });
  }

  #isUsable(route: KernelRoute): boolean {
    if (this.#index === undefined || route.kind === "local") return false;
    return route.kind !== "unicast" || route.paths.some((path) => this.#canTake(route, path));
  }

  /**
   * A gateway in the options replaces the kernel's for that IP version. A host of its own can use
   * those that it can reach.
   */
  #canTake({ destination }: KernelRoute, path: KernelPath): boolean {
    const { gateway } = path;
    if (path.interfaceIndex !== this.#index) return false;
    if (gateway === null) return this.isKernels;
    if (this.#hasGateway(destination.address)) return false;
    return this.isKernels || path.isOnLink || isReachable(gateway, this.subnets);
  }

  #hasGateway({ version }: IpAddress): boolean {
    return this.#request.gateways.some((gateway) => gateway.version === version);
  }

  /** For each IP version, the first of the kernel's ways to other networks that we cannot take. */
  #strayRoutes(state: HostState): string[] {
    const name = this.#name;
    const served = this.#index === undefined ? [] : this.served(state);
    return [4, 6].flatMap((version) => {
      const local = served.find(({ address }) => address.version === version)?.address;
      if (local === undefined || this.#hasGateway(local)) return [];
      const routes = state.routes.filter(({ kind, destination }) =>
        kind === "unicast" && destination.address.version === version
      );
      const usable = routes.filter((route) => this.#isUsable(route));
      if (usable.some(({ destination }) => destination.prefixBits === 0)) return [];
      const stray = routes.find((route) =>
        route.table === MAIN_TABLE && !this.#isUsable(route) &&
        route.paths.some(({ gateway }) => gateway !== null || route.destination.prefixBits === 0)
      );
      if (stray === undefined) return [];
      const other = state.interfaces.find(({ index }) => index === stray.paths[0].interfaceIndex);
      const why = other?.name === name
        ? `its gateway is outside the subnet of ${local}`
        : `it leaves by ${other?.name ?? "a tunnel, or a next hop that the kernel does not list"}`;
      return `Cannot answer clients on ${name} by the route to ${stray.destination}: ${why}. ` +
        `Add a route through ${name}, give --gateway, or use --net kernel.`;
    });
  }

  #strayAddresses(state: HostState): string[] {
    const { addresses } = this.#request;
    if (addresses.length === 0) {
      if (this.#servable(state).length <= MAX_ADDRESSES) return [];
      return [`Only the first ${MAX_ADDRESSES} addresses are served. Pick some with --address.`];
    }
    return addresses.flatMap(({ subnet: { address } }) => {
      if (Boolean(this.#findLocal(state, address)) === this.isKernels) return [];
      return this.isKernels
        ? `${address} has left this machine, and is not served until it is back`
        : `This machine has taken ${address}, which was ours alone. Restart to share it.`;
    });
  }
}

function isReachable(gateway: IpAddress, subnets: readonly Subnet[]): boolean {
  return gateway.isLinkLocal || subnets.some((subnet) => subnet.contains(gateway));
}

function checkGateway(gateway: IpAddress, subnets: readonly Subnet[]): void {
  const peers = subnets.filter(({ address }) => address.version === gateway.version);
  // A lone address has no subnet, and its gateway is taken to be on the link.
  const isLone = peers.some((peer) => peer.prefixBits === gateway.toBytes().length * 8);
  const isOurs = peers.some(({ address }) => address.equals(gateway));
  if (peers.length === 0 || isOurs || !isLone && !isReachable(gateway, peers)) {
    const names = [...new Set(subnets.map(String))].join(" or ");
    throw new LinkError(`Cannot use the gateway ${gateway}: it is not another host in ${names}`);
  }
}
