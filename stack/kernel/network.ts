/** `--net kernel`: the kernel's TCP under the same storage, TLS and HTTP code. */
import type { Arena } from "../../ffi/arena.ts";
import { Epoll, kernel } from "../../ffi/kernel.ts";
import type { Metrics } from "../metrics.ts";
import type { Timers } from "../timers.ts";
import type { Network, TransportAcceptor } from "../transport.ts";
import { Gather } from "../wire/gather.ts";
import type { KernelLimits, SocketContext } from "./context.ts";
import { KernelListener } from "./listener.ts";
import { Poller } from "./poller.ts";
import type { SocketPlan } from "./prepare.ts";
import { KernelSocket } from "./socket.ts";

export interface KernelNetworkOptions {
  readonly plan: SocketPlan;
  /** Gives `receiveWindowBytes` and 10 KiB more. */
  readonly arena: Arena;
  readonly timers: Timers;
  readonly metrics: Metrics;
  readonly accept: TransportAcceptor;
  readonly limits: KernelLimits;
}

export class KernelNetwork implements Network {
  readonly fds: readonly number[];
  readonly #context: SocketContext;
  readonly #accept: TransportAcceptor;
  readonly #listeners: readonly KernelListener[];
  readonly #resources: DisposableStack;

  constructor({ plan, arena, timers, metrics, accept, limits }: KernelNetworkOptions) {
    using resources = new DisposableStack();
    const poller = resources.use(new Poller(arena));
    const context: SocketContext = {
      calls: kernel(),
      arena,
      timers,
      metrics,
      limits,
      poller,
      sockets: new Set(),
      input: arena.allocate(limits.receiveWindowBytes),
      scratch: arena.allocate(Gather.MAX_PIECES * 8),
    };
    resources.defer(() => context.sockets.forEach((socket) => socket.abort()));
    const admit = this.#admit.bind(this);
    this.fds = [poller.fd];
    this.#context = context;
    this.#accept = accept;
    this.#listeners = plan.listeners.map((socket) =>
      resources.use(new KernelListener(context, socket, admit))
    );
    this.#resources = resources.move();
  }

  receive(): number {
    return this.#context.poller.run();
  }

  flush(): void {
    this.#context.poller.flush();
  }

  /** Clients that are already waiting to be accepted reach `accept` before this returns. */
  stopAccepting(): void {
    for (const listener of this.#listeners) listener.stop();
  }

  /** Resets the connections that are left, without telling their users. */
  [Symbol.dispose](): void {
    this.#resources.dispose();
  }

  #admit(fd: number, port: number, remoteAddress: string): boolean {
    const { sockets, limits, poller } = this.#context;
    if (sockets.size >= limits.connections) return false;
    const socket = new KernelSocket(this.#context, fd, port, remoteAddress);
    if (poller.watch(fd, Epoll.in | Epoll.out | Epoll.peerEnded, socket) < 0) return false;
    sockets.add(socket);
    socket.user = this.#accept(socket);
    return true;
  }
}
