/** Chooses a connection's next hop as Linux does: by rules, tables, longest prefix and weights. */
import { type IpAddress, parseAddress, parseSubnet, type Subnet } from "../wire/address.ts";
import { type HostConfig, MAIN_TABLE, type PortMatch } from "./config.ts";
import type { RouteConfig, RuleConfig } from "./config.ts";

/** A route or a device that names less still gets this. */
const MIN_MTU = { 4: 256, 6: 1280 };
const MAIN_ONLY: readonly RuleConfig[] = [
  { version: 4, priority: 0, table: MAIN_TABLE },
  { version: 6, priority: 0, table: MAIN_TABLE },
];

export interface Hop {
  /** Null if the peer is on the link. */
  readonly gateway: IpAddress | null;
  readonly mtu: number;
  readonly weight: number;
}

interface Entry {
  readonly destination: Subnet;
  readonly source: Subnet | null;
  readonly end: RouteConfig["end"];
  readonly hops: readonly Hop[];
}

interface Rule {
  readonly config: RuleConfig;
  readonly from: Subnet | null;
  readonly to: Subnet | null;
  readonly table: Table | undefined;
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ product >>> 15;
}

function firstBits(word: number, bits: number): number {
  return bits >= 32 ? word : bits <= 0 ? 0 : word >>> 32 - bits;
}

/** A small integer, which is the same for all addresses that share their first `bits`. */
function hashPrefix(address: IpAddress, bits: number): number {
  if (address.version === 4) return mix(0, firstBits(address.word3, bits)) >>> 2;
  const high = mix(mix(0, firstBits(address.word0, bits)), firstBits(address.word1, bits - 32));
  const third = mix(high, firstBits(address.word2, bits - 64));
  return mix(third, firstBits(address.word3, bits - 96)) >>> 2;
}

/** The routes of one IP version. A lookup costs one probe for each length of prefix. */
class Table {
  /** Longest first. */
  readonly #levels: { bits: number; entries: Map<number, Entry[]> }[] = [];

  add(entry: Entry): void {
    const { address, prefixBits: bits } = entry.destination;
    let level = this.#levels.find((found) => found.bits === bits);
    if (level === undefined) {
      this.#levels.push(level = { bits, entries: new Map() });
      this.#levels.sort((a, b) => b.bits - a.bits);
    }
    const key = hashPrefix(address, bits);
    const sourceBits = ({ source }: Entry) => source?.prefixBits ?? 0;
    const entries = [...level.entries.get(key) ?? [], entry];
    level.entries.set(key, entries.sort((a, b) => sourceBits(b) - sourceBits(a)));
  }

  /** Among equals it takes the first, or the first whose gateway is in `near`. */
  find(local: IpAddress, remote: IpAddress, near: Subnet | null): Entry | null {
    for (const { bits, entries } of this.#levels) {
      const candidates = entries.get(hashPrefix(remote, bits));
      if (candidates === undefined) continue;
      let best: Entry | null = null;
      for (const entry of candidates) {
        if (!entry.destination.contains(remote) || entry.source?.contains(local) === false) {
          continue;
        }
        const gateway = entry.hops[0].gateway;
        if (near === null || (gateway === null ? best === null : near.contains(gateway))) {
          return entry;
        }
        best ??= entry;
      }
      if (best !== null) return best;
    }
    return null;
  }
}

function hasPort(match: PortMatch | undefined, port: number): boolean {
  if (match === undefined) return true;
  const { first, last, mask } = match;
  return mask === 0xffff ? first <= port && port <= last : ((port ^ first) & mask) === 0;
}

/** A flow keeps its hop for as long as the route stays the same. */
function chooseHop(hops: readonly Hop[], remote: IpAddress, remotePort: number): Hop {
  if (hops.length === 1) return hops[0];
  const total = hops.reduce((sum, { weight }) => sum + weight, 0);
  let point = (mix(hashPrefix(remote, 128), remotePort) >>> 0) % total;
  return hops.find(({ weight }) => (point -= weight) < 0)!;
}

export class Routing {
  readonly gateways: readonly IpAddress[];
  readonly #rules: readonly Rule[];
  /** The routes are all that the kernel has, and in its order. */
  readonly #isKernels: boolean;

  constructor(config: HostConfig) {
    this.#isKernels = config.linkAddresses !== undefined;
    const onLink = this.#isKernels ? [] : config.addresses;
    const routes: RouteConfig[] = onLink.map((destination) => ({ destination, gateway: null }));
    const tables = new Map<string, Table>();
    const gateways = new Map<string, IpAddress>();
    const gatewayOf = (text: string) =>
      gateways.get(text) ?? gateways.set(text, parseAddress(text)).get(text)!;
    const subnetOf = (text?: string) => text === undefined ? null : parseSubnet(text);
    for (const route of routes.concat(config.routes ?? [])) {
      const destination = parseSubnet(route.destination);
      const { version } = destination.address;
      const mtu = Math.min(config.mtu, Math.max(MIN_MTU[version], route.mtu ?? Infinity));
      const hops = (route.paths ?? [{ gateway: route.gateway, weight: 1 }]).map((path) => {
        return { gateway: path.gateway ? gatewayOf(path.gateway) : null, mtu, weight: path.weight };
      });
      const key = `${version} ${route.table ?? MAIN_TABLE}`;
      if (!tables.has(key)) tables.set(key, new Table());
      tables.get(key)!.add({ destination, source: subnetOf(route.source), end: route.end, hops });
    }
    this.gateways = [...gateways.values()];
    this.#rules = (config.rules ?? MAIN_ONLY).map((rule) => ({
      config: rule,
      from: subnetOf(rule.from),
      to: subnetOf(rule.to),
      table: tables.get(`${rule.version} ${rule.table}`),
    })).filter(({ config, table }) => table !== undefined || config.table === undefined);
  }

  find(local: Subnet, remote: IpAddress, localPort: number, remotePort: number): Hop | null {
    let fromPriority = 0;
    for (const { config, from, to, table } of this.#rules) {
      if (config.version !== remote.version || config.priority < fromPriority) continue;
      const fits = from?.contains(local.address) !== false && to?.contains(remote) !== false &&
        hasPort(config.localPorts, localPort) && hasPort(config.remotePorts, remotePort);
      if (fits === (config.isInverted ?? false)) continue;
      if (config.goto !== undefined) {
        fromPriority = config.goto;
        continue;
      }
      if (table === undefined) return null;
      const entry = table.find(local.address, remote, this.#isKernels ? null : local);
      if (entry === null || entry.end === "throw") continue;
      if (entry.end === "refuse") return null;
      if (entry.destination.prefixBits <= (config.suppressBits ?? -1)) continue;
      return chooseHop(entry.hops, remote, remotePort);
    }
    return null;
  }
}
