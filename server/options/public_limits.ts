import type { Duration, Size } from "./units.ts";

/** The bounds that can be changed. Each holds for one worker. docs/limits.md has the defaults. */
export interface Limits {
  /** Open connections. A client past it is reset at once. */
  connections?: number;
  /** How long a client may take no data, as a paused player does. */
  stallTimeout?: Duration;
  /** What all connections keep of unacknowledged output. Past it, one with 4 KiB waits for ACKs. */
  ledgerMemory?: Size;
  /** A worker's JavaScript heap. One that outgrows it is replaced. */
  heapMemory?: Size;
  /** Our TCP: how long a client may stay silent while an answer is due. */
  peerTimeout?: Duration;
  /** Our TCP: handshakes that keep state. Past it, SYN cookies are used. */
  halfOpenConnections?: number;
  /** Our TCP: connections in TIME-WAIT. */
  timeWaitConnections?: number;
  /** Our TCP: out-of-order input held for all connections together. */
  reassemblyMemory?: Size;
  /** Our TCP: ranges in one connection's SACK scoreboard. */
  sackRanges?: number;
  /** Our IP: entries in the neighbour table. */
  neighbours?: number;
  /** TAP and packet links: received frames that may wait. */
  receiveQueueFrames?: number;
  /** Packet links: room for frames that the NIC has yet to send, and for large received ones. */
  packetSocketMemory?: Size;
  /** Kernel sockets: bytes that may wait unsent in one socket. */
  socketUnsentSize?: Size;

  /** TLS handshakes in progress. */
  handshakes?: number;
  /** ClientHellos that wait for one of those places. */
  waitingHandshakes?: number;
  /** Input held for all unfinished handshakes together. */
  handshakeMemory?: Size;
  /** From the end of TCP's handshake to the end of TLS's. */
  handshakeTimeout?: Duration;
  /** TLS records sent under one key. Then TLS 1.3 changes the key, and TLS 1.2 disconnects. */
  recordsPerKey?: number;
  /** How long a session ticket can resume a session. */
  ticketLifetime?: Duration;

  /** A longer request line gets 414. */
  requestLineSize?: Size;
  /** More than this in all header lines gets 431. */
  headerSize?: Size;
  /** Pipelined requests that may wait on one connection. */
  pipelineSize?: Size;
  /** The requests that all connections hold. Past it, one that holds 4 KiB is reset. */
  requestMemory?: Size;
  /** A request for more ranges gets the whole file. */
  ranges?: number;
  /** How long a client may take to send a request's headers. */
  headerTimeout?: Duration;
  /** How long a connection stays open between requests. */
  idleTimeout?: Duration;
  /** Manifests and subtitles up to this size are read whole, and may be compressed. */
  manifestSize?: Size;
  /** All such bodies held for responses under way. */
  manifestMemory?: Size;
  /** Compressed bodies kept for later requests. */
  gzipCacheMemory?: Size;

  /** Read buffers, and so reads in flight. */
  buffers?: number;
  /** The size of each, and so of the largest read: a multiple of 4 KiB. */
  bufferSize?: Size;
  /** Reads in flight on one disk. */
  readsPerDisk?: number;
  /** Reads of new data in flight for one connection. */
  readsPerConnection?: number;
  /** Files of a directory that stay open between requests. */
  idleFiles?: number;
  /** How long such a file stays open. */
  idleFileTimeout?: Duration;

  /** Access log entries that wait to be written. Past it, they are dropped and counted. */
  accessLogMemory?: Size;
  /** The `pcap` file, for all workers together. Capture stops there. */
  pcapSize?: Size;
}
