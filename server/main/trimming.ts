import { trimHeap } from "../../ffi/process.ts";

/** Below this the collector's scratch memory is too small to be worth a walk of the C heap. */
export const CROWD_CONNECTIONS = 4096;

export interface TrimOptions {
  readonly intervalMs?: number;
  readonly trim?: () => void;
}

/**
 * V8's collector and compiler borrow from the C heap, in step with the connections, and the C
 * library keeps what they give back. This hands it to the kernel while a crowd is connected.
 */
export function trimWhileCrowded(
  openConnections: () => number,
  { intervalMs = 1000, trim = trimHeap }: TrimOptions = {},
): Disposable {
  const timer = setInterval(() => {
    if (openConnections() >= CROWD_CONNECTIONS) trim();
  }, intervalMs);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}
