/** The players in c/viewers.c. */
import type { Lab } from "../rig/lab.ts";
import { Child, settingWords, tool } from "../rig/process.ts";
import { PORTS } from "../servers/start.ts";
import type { Viewer } from "./audience.ts";
import { assertCipher, CLIENT_ENVIRONMENT, READY_SECONDS } from "./clients.ts";

/** Since the start, but for the times. */
export interface ViewerTotals {
  readonly seconds: number;
  readonly bytes: number;
  readonly responses: number;
  /** Segments that took longer to fetch than to play. */
  readonly late: number;
  readonly opened: number;
  readonly errors: number;
  readonly firstError: string;
  readonly cipher: string;
  /** From request to last byte, for each segment finished since the last reading. */
  readonly segmentMs: number[];
}

export class Players {
  readonly child: Child;

  /** They stop by themselves `seconds` after the time allowed for connecting. */
  constructor(lab: Lab, viewers: readonly Viewer[], to: { address: string; seconds: number }) {
    const command = [
      ...tool("viewers", { ...to, port: PORTS.https, seconds: to.seconds + READY_SECONDS }),
      ...viewers.flatMap(({ port, segments, startSeconds, segmentSeconds }) =>
        settingWords({
          viewer_port: port,
          first_file: segments.first,
          stride: segments.stride,
          segments: segments.count,
          start_ms: startSeconds * 1000,
          period_ms: segmentSeconds * 1000,
        })
      ),
    ];
    this.child = lab.parts.use(
      new Child("The viewers", [...lab.onClient, ...command], { env: CLIENT_ENVIRONMENT }),
    );
  }

  /** Resolves once every viewer has connected or failed, which is when they begin to watch. */
  async ready(): Promise<void> {
    await this.child.line("ready", READY_SECONDS);
  }

  async totals(): Promise<ViewerTotals> {
    const totals = await this.child.ask<ViewerTotals>();
    assertCipher(totals.cipher);
    return totals;
  }
}
