import { readVariable } from "../../ffi/environment.ts";
import type { LimitSettings } from "../options/limits.ts";

/** The benchmark measures what the read mark is worth by moving it. Zero reads on every ACK. */
export function withReadMark(limits: LimitSettings): LimitSettings {
  const variable = "PENSTOCK_READ_MARK";
  const text = readVariable(variable);
  if (!text) return limits;
  if (/^\d{1,3}$/.test(text)) return { ...limits, readMarkSegments: Number(text) };
  throw new Error(`${variable} must be from 0 to 999 segments, but is ${JSON.stringify(text)}`);
}
