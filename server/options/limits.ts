/** The public name and range of each limit that can be changed, and which layer takes it. */
import { DEFAULT_TICKET_LIFETIME_MS } from "../../crypto/credentials.ts";
import { DEFAULT_TLS_LIMITS as tls, type TlsLimits } from "../../crypto/limits.ts";
import { readVariable } from "../../ffi/environment.ts";
import { DEFAULT_HTTP_LIMITS as http, type HttpLimits } from "../../stack/http/options.ts";
import { DEFAULT_IP_LIMITS as ip, type IpLimits } from "../../stack/ip/config.ts";
import { DEFAULT_LINK_LIMITS as link, type LinkLimits } from "../../stack/link/device.ts";
import { DEFAULT_KERNEL_LIMITS as kernel, type KernelLimits } from "../../stack/kernel/network.ts";
import { DEFAULT_FLOW_LIMITS as flow, type FlowLimits } from "../../stack/sendfile/context.ts";
import { DEFAULT_TCP_LIMITS as tcp, type TcpLimits } from "../../stack/tcp/limits.ts";
import { DEFAULT_STORAGE_LIMITS as storage, type StorageLimits } from "../../storage/limits.ts";
import type { Limits } from "./public_limits.ts";

const KIB = 2 ** 10;
const MIB = 2 ** 20;
const GIB = 2 ** 30;
const WEEK_MS = 7 * 86_400_000;

export interface Limit {
  readonly kind: "count" | "size" | "duration";
  readonly default: number;
  readonly min: number;
  readonly max: number;
}

function count(value: number, min = 1, max = 2 ** 22): Limit {
  return { kind: "count", default: value, min, max };
}

function size(value: number, min: number, max = GIB): Limit {
  return { kind: "size", default: value, min, max };
}

function duration(value: number, min = 100): Limit {
  return { kind: "duration", default: value, min, max: WEEK_MS };
}

export const LIMITS: Record<keyof Limits, Limit> = {
  connections: count(tcp.connections),
  stallTimeout: duration(tcp.stallTimeoutMs),
  ledgerMemory: size(flow.ledgerBytes, 0),
  heapMemory: size(768 * MIB, 64 * MIB, 64 * GIB),
  peerTimeout: duration(tcp.peerTimeoutMs),
  halfOpenConnections: count(tcp.halfOpen, 0),
  timeWaitConnections: count(tcp.timeWait, 0),
  reassemblyMemory: size(tcp.reassemblyBytes, 0),
  sackRanges: count(tcp.sackRanges, 16, 65_536),
  neighbours: count(ip.neighbours),
  receiveQueueFrames: count(link.receiveQueueFrames, 256, 262_144),
  packetSocketMemory: size(link.socketBufferBytes, 256 * KIB, 512 * MIB),
  socketUnsentSize: size(kernel.unsentBytes, 32 * KIB, 64 * MIB),
  handshakes: count(tls.maxHandshakes),
  waitingHandshakes: count(tls.maxWaitingHandshakes),
  handshakeMemory: size(tls.maxHandshakeBufferBytes, 128 * KIB),
  handshakeTimeout: duration(flow.handshakeTimeoutMs),
  recordsPerKey: count(tls.recordsPerKey, 2, tls.recordsPerKey),
  ticketLifetime: duration(DEFAULT_TICKET_LIFETIME_MS, 1000),
  requestLineSize: size(http.requestLineBytes, 256, MIB),
  headerSize: size(http.headerBytes, 256, MIB),
  pipelineSize: size(http.pipelineBytes, 16 * KIB, 64 * MIB),
  requestMemory: size(http.inputTotalBytes, 0),
  ranges: count(http.ranges, 1, 1024),
  headerTimeout: duration(http.headerTimeoutMs),
  idleTimeout: duration(http.idleTimeoutMs),
  manifestSize: size(http.wholeFileBytes, 0, 64 * MIB),
  manifestMemory: size(http.wholeFilesTotalBytes, 0),
  gzipCacheMemory: size(http.gzipCacheBytes, 0),
  buffers: count(storage.buffers, 1, 32_768),
  bufferSize: size(storage.bufferBytes, 32 * KIB, 4 * MIB),
  readsPerDisk: count(storage.windowReads, 1, 4096),
  readsPerConnection: count(flow.readsPerFlow, 1, 64),
  idleFiles: count(storage.idleFiles, 0),
  idleFileTimeout: duration(storage.idleFileMs, 1000),
  accessLogMemory: size(MIB, 16 * KIB),
  pcapSize: size(link.captureBytes, 64 * KIB, 1024 * GIB),
};

/** Each layer's limits under its own names. What is absent keeps that layer's default. */
export interface LayerLimits {
  readonly tcp: Partial<TcpLimits>;
  readonly link: Partial<LinkLimits & IpLimits>;
  readonly kernel: Partial<KernelLimits>;
  readonly flow: Partial<FlowLimits>;
  readonly tls: Partial<TlsLimits>;
  readonly http: Partial<HttpLimits>;
  readonly storage: Partial<StorageLimits>;
}

/** The benchmark measures what the read mark is worth by moving it. */
function readMarkSegments(): number {
  const variable = "PENSTOCK_READ_MARK";
  const text = readVariable(variable);
  if (!text) return tcp.readMarkSegments;
  if (/^\d{1,3}$/.test(text)) return Number(text);
  throw new Error(`${variable} must be from 0 to 999 segments, but is ${JSON.stringify(text)}`);
}

export function layerLimits(limits: Record<keyof Limits, number>): LayerLimits {
  return {
    tcp: {
      connections: limits.connections,
      stallTimeoutMs: limits.stallTimeout,
      peerTimeoutMs: limits.peerTimeout,
      halfOpen: limits.halfOpenConnections,
      timeWait: limits.timeWaitConnections,
      reassemblyBytes: limits.reassemblyMemory,
      sackRanges: limits.sackRanges,
      readMarkSegments: readMarkSegments(),
    },
    link: {
      neighbours: limits.neighbours,
      receiveQueueFrames: limits.receiveQueueFrames,
      socketBufferBytes: limits.packetSocketMemory,
      captureBytes: limits.pcapSize,
    },
    kernel: {
      maxConnections: limits.connections,
      stallTimeoutMs: limits.stallTimeout,
      unsentBytes: limits.socketUnsentSize,
    },
    flow: {
      handshakeTimeoutMs: limits.handshakeTimeout,
      readsPerFlow: limits.readsPerConnection,
      ledgerBytes: limits.ledgerMemory,
    },
    tls: {
      maxHandshakes: limits.handshakes,
      recordsPerKey: limits.recordsPerKey,
      maxWaitingHandshakes: limits.waitingHandshakes,
      maxHandshakeBufferBytes: limits.handshakeMemory,
    },
    http: {
      requestLineBytes: limits.requestLineSize,
      headerBytes: limits.headerSize,
      pipelineBytes: limits.pipelineSize,
      inputTotalBytes: limits.requestMemory,
      ranges: limits.ranges,
      headerTimeoutMs: limits.headerTimeout,
      idleTimeoutMs: limits.idleTimeout,
      wholeFileBytes: limits.manifestSize,
      wholeFilesTotalBytes: limits.manifestMemory,
      gzipCacheBytes: limits.gzipCacheMemory,
    },
    storage: {
      buffers: limits.buffers,
      bufferBytes: limits.bufferSize,
      windowReads: limits.readsPerDisk,
      idleFiles: limits.idleFiles,
      idleFileMs: limits.idleFileTimeout,
    },
  };
}
