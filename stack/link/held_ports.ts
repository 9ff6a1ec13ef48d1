/**
 * On each shared address, a listener that drops everything holds each of our ports, so that the
 * kernel neither resets our connections nor gives the port away.
 */
import { linkShim } from "../../ffi/link.ts";
import { system, SystemError } from "../../ffi/system.ts";
import type { IpAddress, Subnet } from "../wire/address.ts";
import { checkAdvised, type DeviceRequest, EACCES, EPERM, LinkError } from "./device.ts";

const ADVICE = {
  // Newer kernels let nobody else put a filter on a TCP socket.
  [EPERM]: "sharing the host's address needs root, or CAP_NET_ADMIN as well as CAP_NET_RAW",
  [EACCES]: "a port below 1024 needs root or CAP_NET_BIND_SERVICE",
};

export class HeldPorts {
  /** The first address settles each port 0. */
  readonly ports: number[];
  /** A firewall rule keeps our frames from the kernel, even on an address that is yet to come. */
  isShielded = false;
  readonly #request: DeviceRequest;
  /** By address. Null if it cannot be served. */
  readonly #holds = new Map<string, DisposableStack | null>();

  constructor(request: DeviceRequest) {
    this.ports = [...request.ports];
    this.#request = request;
    request.resources.defer(() => this.#holds.forEach((hold) => hold?.dispose()));
  }

  /** Throws unless it holds every port of `address`. */
  hold(address: IpAddress): void {
    using listeners = new DisposableStack();
    const bytes = address.toBytes();
    this.ports.forEach((asked, i) => {
      const port = Uint16Array.of(asked);
      const fd = linkShim().ps_packet_hold_port(bytes, bytes.length, port);
      const what = `Cannot listen on port ${asked} of ${address}`;
      listeners.adopt(checkAdvised(fd, what, ADVICE), system().ps_close);
      this.ports[i] = port[0];
    });
    this.#holds.set(`${address}`, listeners.move());
  }

  /** Returns those of `subnets` that can be served, and says once why any other cannot. */
  follow(subnets: readonly Subnet[]): Subnet[] {
    const wanted = new Set(subnets.map(({ address }) => `${address}`));
    // An address that was asked for may come back after the right to hold it has gone.
    for (const [address, hold] of this.#request.addresses.length > 0 ? [] : this.#holds) {
      if (wanted.has(address)) continue;
      hold?.dispose();
      this.#holds.delete(address);
    }
    return subnets.filter(({ address }) => {
      if (!this.#holds.has(`${address}`)) this.#tryToHold(address);
      return this.#holds.get(`${address}`) !== null;
    });
  }

  #tryToHold(address: IpAddress): void {
    try {
      this.hold(address);
    } catch (error) {
      if (!(error instanceof SystemError || error instanceof LinkError)) throw error;
      const lacksPrivilege = error instanceof LinkError;
      const isServable = lacksPrivilege && this.isShielded;
      this.#holds.set(`${address}`, isServable ? new DisposableStack() : null);
      if (isServable) return;
      const remedy = lacksPrivilege ? "Restart" : "Free the port, and restart";
      this.#request.log(`${error.message}. ${remedy} to serve that address.`);
    }
  }
}
