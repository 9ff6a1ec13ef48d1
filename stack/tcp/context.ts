import type { Memory } from "../../storage/types.ts";
import type { Budget } from "../budget.ts";
import type { IpService } from "../ip/types.ts";
import type { Metrics } from "../metrics.ts";
import type { Timers } from "../timers.ts";
import type { Segment } from "../wire/tcp.ts";
import type { AckSample } from "./ack_sample.ts";
import type { CongestionName } from "./congestion.ts";
import type { DeviceQueue } from "./device_queue.ts";
import type { TcpLimits } from "./limits.ts";

/** What all of a worker's connections share. */
export interface TcpContext {
  readonly memory: Memory;
  readonly ip: IpService;
  readonly timers: Timers;
  readonly metrics: Metrics;
  readonly limits: TcpLimits;
  readonly congestion: CongestionName;
  /** Scratch: the header being written, and what the ACK being handled has shown. */
  readonly outgoing: Segment;
  readonly sample: AckSample;
  /** Scratch: the last of a run of plain ACKs. */
  readonly merged: Segment;
  readonly device: DeviceQueue;
  /** The runs of every scoreboard. */
  readonly runs: Budget;
  /** Out-of-order bytes that are held. */
  readonly reassembly: Budget;
}

/** What a handshake settled. */
export interface Negotiated {
  /** The initial sequence numbers: ISS and IRS. */
  readonly ourSequence: number;
  readonly peerSequence: number;
  readonly peerMss: number;
  /** -1 if the peer does not scale its window. */
  readonly windowScale: number;
  readonly sack: boolean;
  readonly timestamps: boolean;
  /** The first that the peer sent. */
  readonly peerTimestamp: number;
  readonly ecn: boolean;
  /** Added to the clock in our timestamps, so that they tell nothing of the host's uptime. */
  readonly timestampOffset: number;
}

/** The value of our timestamp option now. */
export function timestampNow(timers: Timers, offset: number): number {
  return (Math.floor(timers.nowMs) + offset) | 0;
}
