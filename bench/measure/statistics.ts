/** The few statistics that the benchmarks use. */

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function mean(values: readonly number[]): number {
  return sum(values) / values.length;
}

/** The value below which this share lie, interpolated. NaN for no values. */
export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const place = (sorted.length - 1) * share;
  const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

export function median(values: readonly number[]): number {
  return quantile(values, 0.5);
}

/** The ratio of two independent samples' means, with its standard error (NaN for a single value). */
export function ratioOfMeans(
  top: readonly number[],
  bottom: readonly number[],
): { ratio: number; error: number } {
  const relativeError = (values: readonly number[]) => {
    const centre = mean(values);
    const variance = sum(values.map((value) => (value - centre) ** 2)) / (values.length - 1);
    return Math.sqrt(variance / values.length) / centre;
  };
  const ratio = mean(top) / mean(bottom);
  return { ratio, error: ratio * Math.hypot(relativeError(top), relativeError(bottom)) };
}

/**
 * How much a series rises from the middle of its length to its end, by the median slope between all
 * pairs of samples there (Theil-Sen). The first half is left to warming up, and the median ignores
 * the sawtooth of a garbage collector.
 */
export function lateGrowth(samples: readonly number[]): number {
  const late = samples.slice(samples.length >> 1);
  const slopes = late.flatMap((from, i) => late.slice(i + 1).map((to, j) => (to - from) / (j + 1)));
  return median(slopes) * (late.length - 1);
}
