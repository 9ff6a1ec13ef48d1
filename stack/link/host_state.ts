/** The kernel's network at one time. */
import type { RuleConfig } from "../ip/config.ts";
import { type Interface, type InterfaceAddress, listAddresses, listInterfaces } from "./netlink.ts";
import type { FixedNeighbour, KernelRoute } from "./netlink_routes.ts";
import { listFixedNeighbours, listRoutes, listRules } from "./netlink_routes.ts";

export interface HostState {
  readonly interfaces: readonly Interface[];
  readonly addresses: readonly InterfaceAddress[];
  readonly rules: readonly RuleConfig[];
  readonly neighbours: readonly FixedNeighbour[];
  readonly routes: readonly KernelRoute[];
}

export function readHost(routes: readonly KernelRoute[] = listRoutes().toArray()): HostState {
  return {
    interfaces: listInterfaces(),
    addresses: listAddresses(),
    rules: listRules(),
    neighbours: listFixedNeighbours(),
    routes,
  };
}
