/** What the main thread and a worker say to each other. All of it is structured-cloneable. */
import type { TlsPlan } from "../crypto/credentials.ts";
import type { HostConfig } from "../stack/ip/config.ts";
import type { SocketPlan } from "../stack/kernel/prepare.ts";
import type { LinkPlan } from "../stack/link/open.ts";
import type { HotPlan } from "../storage/hot/plan.ts";
import type { SourcePlan } from "../storage/open.ts";
import type { WithheldPlan } from "../storage/withheld/plan.ts";
import type { Settings } from "./options/settings.ts";
import type { PlayerPlan } from "./player/pages.ts";

/** What a reload replaces. */
export interface Credentials {
  readonly tls: TlsPlan | null;
  readonly signingKeys: readonly string[];
}

export interface HttpPlan {
  readonly mediaTypes: Readonly<Record<string, string>>;
  readonly boundary: string;
  readonly player: PlayerPlan | null;
}

export type NetworkPlan =
  | { readonly kind: "kernel"; readonly sockets: SocketPlan }
  | {
    readonly kind: "userspace";
    readonly link: LinkPlan;
    readonly ports: readonly number[];
    readonly congestion: "cubic" | "bbr";
    /** Keys initial sequence numbers and SYN cookies. It outlives a worker that crashes. */
    readonly secret: Uint8Array;
  };

/** Everything that one stack is built from. The main thread owns the descriptors in it. */
export interface WorkerPlan {
  readonly settings: Omit<Settings, "log">;
  readonly source: SourcePlan;
  readonly withheld: WithheldPlan | null;
  readonly hot: HotPlan | null;
  readonly network: NetworkPlan;
  readonly http: HttpPlan;
  readonly credentials: Credentials;
  /** As it was bound, so never zero. */
  readonly tlsPort: number | null;
  readonly accessRing: SharedArrayBuffer | null;
  readonly cpu: number | null;
}

/** A worker's first message. */
export interface Greeting {
  readonly name: string;
  readonly shim: string;
  readonly controlFd: number;
  /** Counts the commands that have been posted. */
  readonly posted: Int32Array;
}

/** Every later message. Each is answered, in order, by `done` or `failed`. */
export type Command =
  | { readonly type: "build"; readonly plan: WorkerPlan; readonly metrics: SharedArrayBuffer }
  | { readonly type: "run" }
  | { readonly type: "reload"; readonly credentials: Credentials }
  | { readonly type: "reconfigure"; readonly host: HostConfig }
  | { readonly type: "drain" }
  | { readonly type: "stop" };

export type Notice =
  | { readonly type: "born"; readonly threadId: number }
  | { readonly type: "done" }
  | { readonly type: "failed"; readonly reason: string }
  | { readonly type: "log"; readonly line: string }
  | { readonly type: "drained" }
  | { readonly type: "crashed"; readonly reason: string; readonly freed: boolean };
