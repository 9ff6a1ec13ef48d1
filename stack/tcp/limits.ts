/** The bounds of one worker's TCP. */
export interface TcpLimits {
  readonly connections: number;
  readonly halfOpenConnections: number;
  readonly timeWaitConnections: number;
  readonly reassemblyMemoryBytes: number;
  readonly sackRanges: number;
  readonly allSackRanges: number;
  readonly peerTimeoutMs: number;
  readonly stallTimeoutMs: number;
  readonly readMarkSegments: number;
}
