/** The bounds of one worker's TLS. */
export interface TlsLimits {
  readonly handshakes: number;
  readonly waitingHandshakes: number;
  readonly handshakeMemoryBytes: number;
  readonly handshakeGraceMs: number;
  readonly minHandshakeGraceMs: number;
  readonly recordsPerKey: number;
  readonly ticketLifetimeMs: number;
  readonly idleRecords: number;
}
