import type { Memory } from "../types.ts";

/** Hears where the bytes of each read came from. */
export interface HotMeter {
  /** In whole blocks. */
  onDiskRead(bytes: number): void;
  /** Bytes that came from the region, or from another viewer's read. */
  onHitBytes(bytes: number): void;
  /** A read that needed no disk at all. */
  onHit(): void;
  onAdmitted(bytes: number): void;
}

export interface HotOptions {
  readonly memory: Pick<Memory, "bytes">;
  /** Monotonic, never negative, and with the same origin in every worker. */
  readonly clock: { readonly nowMs: number };
  readonly meter: HotMeter;
  /** Must make the loop turn again without sleeping. A hit does not signal `Storage.fd`. */
  readonly wake: () => void;
}
