/** A file's version, which is its ETag: made of what a copy keeps and a `chown` leaves alone. */

/** What a lookup found. `LookupRecord` describes each field. */
interface Status {
  readonly size: number;
  readonly modifiedMs: number;
  readonly content: number;
  readonly changedLow: number;
  readonly changedHigh: number;
  readonly stampLow: number;
  readonly stampHigh: number;
  readonly settled: boolean;
}

const DAY_MS = 86_400_000;
/** Reproducible builds give every edition of every file one of these dates, in some time zone. */
const BLANK_DATES_MS = [0, Date.UTC(1980, 0, 1)];
/** The longest step of any file system's clock. */
const COARSEST_STEP_MS = 2000;

export function versionOf(record: Status): string {
  const { size, modifiedMs, settled } = record;
  if (BLANK_DATES_MS.some((dateMs) => Math.abs(modifiedMs - dateMs) < DAY_MS)) {
    return settled ? `${record.stampHigh >>> 0}-${record.stampLow >>> 0}` : crypto.randomUUID();
  }
  // A write is dated no earlier than ctime. If it could leave mtime as it is, no tag can be reused.
  const changedMs = (record.changedHigh * 2 ** 32 + (record.changedLow >>> 0)) / 1e6;
  if (!settled && changedMs - modifiedMs <= COARSEST_STEP_MS) return crypto.randomUUID();
  // `content` adds the nanoseconds.
  return `${size}-${modifiedMs}-${record.content >>> 0}`;
}
