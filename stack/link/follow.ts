/**
 * Follows the kernel's network on the main thread. A notice only says when to read everything
 * again: the kernel drops routes without one, and notices are lost when they come too fast.
 */
import { linkShim } from "../../ffi/link.ts";
import { check, system } from "../../ffi/system.ts";
import type { HostConfig } from "../ip/config.ts";
import { type HostState, readHost } from "./host_state.ts";
import { NLMSG, records, RTM, slice } from "./netlink.ts";
import { type KernelRoute, listRoutes, readFixedNeighbour } from "./netlink_routes.ts";

/** `RTNLGRP_`: link, neighbour, each version's addresses, routes and rules, and next hops. */
const GROUPS = [1, 3, 5, 7, 8, 9, 11, 19, 32].reduce((all, group) => all | 1 << group - 1, 0);
const EAGAIN = 11;
const NOTICE_BYTES = 65_536;
const NOTICES_AT_ONCE = 1024;
/** A large table is read in pieces, so that the admin port goes on answering. */
const ROUTES_AT_ONCE = 2000;
/** Where changes never stop, reading takes a tenth of the time, and the workers hear few. */
const REST_FACTOR = 9;
const MIN_REST_MS = 20;
const RETRY_MS = 1000;

export interface FollowOptions {
  /** What the workers started with. */
  readonly host: HostConfig;
  /** Adapts the device to the kernel's state. Returns null if the interface is gone. */
  readonly refresh: (state: HostState) => HostConfig | null;
  /** Resolves once the workers have the new configuration. */
  readonly onChange: (host: HostConfig) => Promise<unknown>;
  readonly log: (line: string) => void;
}

export class HostFollower implements AsyncDisposable {
  readonly #options: FollowOptions;
  readonly #notices: number;
  readonly #stop: number;
  readonly #buffer = new Uint8Array(NOTICE_BYTES);
  readonly #ended: Promise<void>;
  #host: HostConfig;
  #isStopped = false;

  constructor(options: FollowOptions) {
    const what = "Cannot follow the host's network";
    const { ps_close, ps_event_open } = system();
    using fds = new DisposableStack();
    this.#options = options;
    this.#host = options.host;
    this.#notices = fds.adopt(check(linkShim().ps_link_subscribe(GROUPS >>> 0), what), ps_close);
    this.#stop = fds.adopt(check(ps_event_open(), what), ps_close);
    this.#ended = this.#run(fds.move());
  }

  [Symbol.asyncDispose](): Promise<void> {
    if (!this.#isStopped) system().ps_event_signal(this.#stop);
    this.#isStopped = true;
    return this.#ended;
  }

  async #run(fds: DisposableStack): Promise<void> {
    using _fds = fds;
    const { ps_link_await } = linkShim();
    // Something may have changed before we listened.
    let isStale = true;
    while (!this.#isStopped) {
      const startMs = performance.now();
      isStale = this.#takeNotices() || isStale;
      if (isStale) isStale = !await this.#read();
      const restMs = Math.max(MIN_REST_MS, REST_FACTOR * (performance.now() - startMs));
      await ps_link_await(this.#stop, -1, isStale ? RETRY_MS : Math.ceil(restMs));
      if (!isStale) await ps_link_await(this.#stop, this.#notices, -1);
    }
  }

  /** Returns whether any of the waiting notices may matter. */
  #takeNotices(): boolean {
    let matters = false;
    for (let taken = 0; taken < NOTICES_AT_ONCE; taken++) {
      const bytes = linkShim().ps_link_read(this.#notices, this.#buffer, NOTICE_BYTES);
      if (bytes === -EAGAIN) break;
      // An error means that some were lost.
      matters ||= bytes < 0 ||
        records(new DataView(this.#buffer.buffer, 0, bytes), 0).some((one) => this.#matters(one));
    }
    return matters;
  }

  /** Neighbours that the kernel asks for change all the time, and we ask for ourselves. */
  #matters(notice: DataView): boolean {
    const type = notice.getUint16(4, true);
    if (type < RTM.NEWNEIGH || type > RTM.GETNEIGH) return true;
    return Boolean(this.#host.neighbours?.length) ||
      readFixedNeighbour(slice(notice, NLMSG.HEADER_BYTES)) !== null;
  }

  /** Returns whether it succeeded. */
  async #read(): Promise<boolean> {
    const { refresh, onChange, log } = this.#options;
    try {
      // Listing the interfaces waits for a change that is under way, so it comes before the routes.
      const routes: KernelRoute[] = [];
      const state = readHost(routes);
      for (const route of listRoutes()) {
        if (routes.push(route) % ROUTES_AT_ONCE === 0) await new Promise((go) => setTimeout(go));
        if (this.#isStopped) return true;
      }
      const host = refresh(state);
      if (host === null || JSON.stringify(host) === JSON.stringify(this.#host)) return true;
      this.#host = host;
      // A worker that is stuck must not keep the next change from the others.
      onChange(host).catch((error) => log(`Cannot pass on a change of the network: ${error}`));
      return true;
    } catch (error) {
      log(`Cannot follow the host's network, and will try again: ${(error as Error).message}`);
      return false;
    }
  }
}
