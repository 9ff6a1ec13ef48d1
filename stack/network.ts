import type { HostConfig, IpLimits } from "./ip/config.ts";
import { IpHost } from "./ip/host.ts";
import type { Link } from "./ip/link.ts";
import type { TcpInput } from "./ip/types.ts";
import { TcpEndpoint, type TcpOptions } from "./tcp/endpoint.ts";
import type { TcpLimits } from "./tcp/limits.ts";
import type { Network } from "./transport.ts";

/** A turn takes in at most this many batches, so that input cannot starve output. */
const MAX_BATCHES = 16;
/** After a batch this large, more frames are likely waiting. */
const LARGE_BATCH = 64;

export interface UserspaceNetworkOptions extends TcpOptions {
  /** The caller disposes of it, after the network. */
  readonly link: Link;
  readonly host: HostConfig;
  readonly limits: TcpLimits & IpLimits;
}

/** Our own IP and TCP on a link. */
export class UserspaceNetwork implements Network {
  readonly fds: readonly number[];
  readonly tcp: TcpEndpoint;
  readonly #ip: IpHost;

  constructor(options: UserspaceNetworkOptions) {
    const { link, host: config, memory, timers, metrics, limits } = options;
    // Each layer needs the other, so IP reaches TCP through this.
    const tcp: TcpInput = {
      onSegment: (addresses, offset, length, ecn) =>
        this.tcp.onSegment(addresses, offset, length, ecn),
      onPacketTooBig: (...error) => this.tcp.onPacketTooBig(...error),
    };
    this.fds = link.fds;
    this.#ip = new IpHost({ link, config, memory, timers, metrics, limits, tcp });
    this.tcp = new TcpEndpoint(this.#ip, options);
  }

  receive(): number {
    let frames = 0;
    for (let batch = 0; batch < MAX_BATCHES; batch++) {
      const count = this.#ip.receive();
      frames += count;
      if (count < LARGE_BATCH) break;
    }
    this.tcp.endInput();
    return frames;
  }

  flush(): void {
    this.tcp.sendDueAcks();
    this.#ip.flush();
    this.tcp.applyRefusals();
  }

  reconfigure(host: HostConfig): void {
    this.#ip.reconfigure(host);
    this.tcp.reroute();
  }

  stopAccepting(): void {
    this.tcp.stopAccepting();
  }

  [Symbol.dispose](): void {
    this.tcp.close();
    this.#ip.flush();
  }
}
