/** Opens the listening sockets of `--net kernel` on the main thread: a set for each worker. */
import { isIP } from "node:net";
import { constants } from "node:os";
import { kernel } from "../../ffi/kernel.ts";
import { check, cString, describeErrno, system, SystemError } from "../../ffi/system.ts";

const DEFAULT_ADDRESS = "127.0.0.1";
/** A port that was free on the first address may be taken on another. */
const FREE_PORT_TRIES = 20;

const { EACCES, EADDRINUSE, EADDRNOTAVAIL, EPERM } = constants.errno;
const BIND_HINTS: Readonly<Record<number, string>> = {
  [EACCES]: "a port below 1024 needs root or CAP_NET_BIND_SERVICE",
  [EADDRNOTAVAIL]: "kernel sockets need an address that this machine already has",
};

export interface SocketOptions {
  /** IP addresses, 127.0.0.1 if there is none. A `/PREFIX` is ignored. */
  readonly address?: readonly string[];
  /** Zero picks a port that is free on every address. */
  readonly ports: readonly number[];
  readonly workers: number;
  /** The kernel's default holds if this is absent, or if the kernel refuses it. */
  readonly congestion?: string;
  /** Hears of that refusal. */
  readonly log?: (line: string) => void;
}

export interface ListeningSocket {
  readonly fd: number;
  readonly port: number;
}

/** One worker's sockets. The main thread owns the descriptors. */
export interface SocketPlan {
  readonly listeners: readonly ListeningSocket[];
}

export interface PreparedSockets extends Disposable {
  readonly plans: readonly SocketPlan[];
  readonly addresses: readonly string[];
  /** In the order asked for, with zero resolved. */
  readonly ports: readonly number[];
}

function readAddresses(texts: readonly string[] = []): string[] {
  const given = texts.length > 0 ? texts : [DEFAULT_ADDRESS];
  const addresses = [...new Set(given.map((address) => address.split("/")[0]))];
  for (const address of addresses) {
    if (isIP(address) === 0) throw new TypeError(`Cannot listen on ${address}: not an IP address`);
  }
  return addresses;
}

/** As in Deno.listen, `::` also takes IPv4, unless IPv4 has been given addresses of its own. */
function isV6Only(addresses: readonly string[]): boolean {
  return addresses.some((address) => isIP(address) === 4);
}

/** Throws as `prepareSockets` would, but never listens, so no client can arrive. */
export function tryBinding(texts: readonly string[], ports: readonly number[]): void {
  const addresses = readAddresses(texts);
  for (const address of addresses) {
    for (const port of ports) {
      const bound = kernel().ps_kernel_bind(cString(address), port, +isV6Only(addresses), 0);
      system().ps_close(checkListen(bound, address, port));
    }
  }
}

export function prepareSockets(options: SocketOptions): PreparedSockets {
  const addresses = readAddresses(options.address);
  using opened = new DisposableStack();
  const byPort = options.ports.map((port) =>
    listenOnPort(addresses, port, options.workers, opened)
  );
  // Sockets were opened for each worker in turn.
  const all = byPort.flat();
  const plans = Array.from({ length: options.workers }, (_, worker) => ({
    listeners: all.filter((_, index) => index % options.workers === worker),
  }));
  if (options.congestion !== undefined) setCongestion(all, options.congestion, options.log);
  const owned = opened.move();
  return {
    plans,
    addresses,
    ports: byPort.map((sockets) => sockets[0].port),
    [Symbol.dispose]: () => owned.dispose(),
  };
}

function listenOnPort(
  addresses: readonly string[],
  wantedPort: number,
  workers: number,
  owner: DisposableStack,
): ListeningSocket[] {
  const v6Only = isV6Only(addresses);
  for (let tries = 1;; tries++) {
    using opened = new DisposableStack();
    const sockets: ListeningSocket[] = [];
    try {
      for (const address of addresses) {
        for (let worker = 0; worker < workers; worker++) {
          const port = sockets[0]?.port ?? wantedPort;
          // The first binds without SO_REUSEPORT, so it cannot join another server's group unseen.
          const bound = kernel().ps_kernel_bind(cString(address), port, +v6Only, +(worker > 0));
          const fd = opened.adopt(checkListen(bound, address, port), system().ps_close);
          checkListen(kernel().ps_kernel_listen(fd, +(workers > 1)), address, port);
          sockets.push({
            fd,
            port: check(kernel().ps_kernel_local_port(fd), "Cannot read a port"),
          });
        }
      }
    } catch (error) {
      const taken = error instanceof SystemError && error.errno === EADDRINUSE;
      if (taken && wantedPort === 0 && tries < FREE_PORT_TRIES) continue;
      throw error;
    }
    owner.use(opened.move());
    return sockets;
  }
}

function checkListen(result: number, address: string, port: number): number {
  if (result >= 0) return result;
  const host = isIP(address) === 6 ? `[${address}]` : address;
  const error = new SystemError(`Cannot listen on ${host}:${port}`, -result);
  if ((-result) in BIND_HINTS) error.message += ` (${BIND_HINTS[-result]})`;
  throw error;
}

/** Accepted sockets inherit the algorithm. */
function setCongestion(
  sockets: readonly ListeningSocket[],
  name: string,
  log?: (line: string) => void,
): void {
  for (const { fd } of sockets) {
    const errno = -kernel().ps_kernel_set_congestion(fd, cString(name));
    if (errno <= 0) continue;
    const cause = errno === EPERM
      ? "is not in net.ipv4.tcp_allowed_congestion_control"
      : `is not available (${describeErrno(errno)}; try modprobe tcp_${name})`;
    log?.(`Using the kernel's default congestion control: ${name} ${cause}`);
    return;
  }
}
