/** Sizes, durations and rates as people write them. Each parser gives undefined for bad text. */

/** A time with its unit: `"250ms"`, `"30s"`, `"5m"`, `"2h"` or `"7d"`. */
export type Duration = `${number}${"ms" | "s" | "m" | "h" | "d"}` | 0;

/** A number of bytes, or text with a unit: `"64KiB"`, `"1.5GiB"` or `"10MB"`. */
export type Size = `${number}${"B" | `${"K" | "M" | "G"}${"" | "B" | "iB"}` | "kB"}` | number;

/** A rate with its unit: `"20Mbit/s"` or `"2.5MB/s"`. */
export type Rate = `${number}${"" | "k" | "M" | "G"}${"bit/s" | "B/s"}`;

const QUANTITY = /^(\d+(?:\.\d+)?) ?([a-zA-Z/]*)$/;
const DURATION_UNITS_MS: Record<string, number> = {
  ms: 1,
  s: 1000,
  m: 60_000,
  min: 60_000,
  h: 3_600_000,
  d: 86_400_000,
};

function parseQuantity(
  text: string,
  scaleOf: (unit: string) => number | undefined,
): number | undefined {
  const match = QUANTITY.exec(text.trim());
  if (match === null) return undefined;
  const value = Math.round(Number(match[1]) * (scaleOf(match[2]) ?? NaN));
  return Number.isSafeInteger(value) ? value : undefined;
}

/** As `dd` reads them: K, M, G, T and KiB to TiB are powers of 1,024; kB to TB of 1,000. */
function bytesIn(unit: string): number | undefined {
  const match = /^(?:([kmgt])(ib|b)?|b?)$/.exec(unit.toLowerCase());
  if (match === null) return undefined;
  return (match[2] === "b" ? 1000 : 1024) ** (match[1] ? "kmgt".indexOf(match[1]) + 1 : 0);
}

/** Bytes, from `4096`, `64K`, `1.5GiB` or `10MB`. */
export function parseSize(text: string): number | undefined {
  return parseQuantity(text, bytesIn);
}

/** Milliseconds, from `250ms`, `30s`, `5m`, `2h` or `7d`. Only zero needs no unit. */
export function parseDuration(text: string): number | undefined {
  if (text.trim() === "0") return 0;
  return parseQuantity(text, (unit) => DURATION_UNITS_MS[unit.toLowerCase()]);
}

/** Bytes a second, from bits (`20Mbit/s`, `20Mb/s`, `20Mbps`) or bytes (`2.5MB/s`, `1MiB/s`). */
export function parseRate(text: string): number | undefined {
  return parseQuantity(text, (unit) => {
    const bits = /^([kKmMgG]?)(?:bit|bit\/s|b\/s|bps)$/.exec(unit);
    if (bits !== null) return bytesIn(`${bits[1]}B`)! / 8;
    return unit.endsWith("B/s") ? bytesIn(unit.slice(0, -2)) : undefined;
  });
}

function inLargestUnit(value: number, units: Record<string, number>): string {
  const [unit, scale] = Object.entries(units).findLast(([, scale]) => value % scale === 0)!;
  return value === 0 ? "0" : `${value / scale}${unit}`;
}

/** The shortest text that `parseSize` reads as exactly this. */
export function formatSize(bytes: number): string {
  return inLargestUnit(bytes, { B: 1, KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30, TiB: 2 ** 40 });
}

/** The same for `parseDuration`. */
export function formatDuration(ms: number): string {
  const { min: _alias, ...units } = DURATION_UNITS_MS;
  return inLargestUnit(ms, units);
}
