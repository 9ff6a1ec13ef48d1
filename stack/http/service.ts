/** HTTP/1.1 for a static origin of video. */
import type { ChannelAcceptor } from "../sendfile/channel.ts";
import { Connection } from "./connection.ts";
import type { HttpEnvironment } from "./options.ts";
import { Site } from "./site.ts";

/** One worker's HTTP server. It makes no system call: all that it touches is in its environment. */
export class HttpService {
  readonly accept: ChannelAcceptor;
  readonly #site: Site;

  constructor(environment: HttpEnvironment) {
    const site = this.#site = new Site(environment);
    this.accept = (channel) => new Connection(site, channel);
  }

  /** Bytes of bodies that are in memory for responses under way. */
  get heldBytes(): number {
    return this.#site.bodies.used;
  }

  /**
   * With one or more, every request needs a token signed by one of them. Holds from the next request
   * on, also on open connections. Responses under way go on.
   */
  setSigningKeys(keys: readonly string[]): void {
    this.#site.signingKeys = [...keys];
  }
}
