/** Small helpers for messages that a person reads. */

/** The number of single-character edits between two words. */
function editDistance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, column) => column);
  for (let row = 1; row <= a.length; row++) {
    const line = [row];
    for (let column = 1; column <= b.length; column++) {
      const change = above[column - 1] + (a[row - 1] === b[column - 1] ? 0 : 1);
      line.push(Math.min(change, above[column] + 1, line[column - 1] + 1));
    }
    above = line;
  }
  return above[b.length];
}

/** Gives " (did you mean x?)" if a known word is near `word`, else nothing. */
export function suggest(word: string, known: readonly string[]): string {
  const letters = (text: string) => text.slice(0, 64).toLowerCase().replace(/[-_]/g, "");
  let best = "";
  let bound = Math.min(3, letters(word).length / 2 + 0.5);
  for (const candidate of known) {
    const distance = editDistance(letters(word), letters(candidate));
    if (distance < bound) [best, bound] = [candidate, distance];
  }
  return best === "" ? "" : ` (did you mean ${best}?)`;
}

/** What went wrong, on one line and with no control character that a terminal would obey. */
export function oneLine(error: unknown): string {
  const text = error instanceof Error ? error.message : String(error);
  return text.trim().replace(/\s*\n\s*/g, "; ").replace(/\p{Cc}/gu, "?");
}

/** The system's reason alone, from Deno's "No such file or directory (os error 2): open 'x'". */
export function reasonOf(error: unknown): string {
  return oneLine(error).replace(/ \(os error \d+\).*$/, "");
}

const REPEAT_MS = 10_000;
const REMEMBERED_LINES = 64;

/** Passes lines on, except those just seen: every worker meets the same conditions. */
export function withoutRepeats(log: (line: string) => void): (line: string) => void {
  const seenAtMs = new Map<string, number>();
  return (line) => {
    if (performance.now() - (seenAtMs.get(line) ?? -Infinity) < REPEAT_MS) return;
    if (seenAtMs.size === REMEMBERED_LINES) seenAtMs.clear();
    seenAtMs.set(line, performance.now());
    log(line);
  };
}

/** Breaks text at spaces, into lines of at most `width` characters where its words allow. */
export function wrap(text: string, width: number): string[] {
  return text.match(new RegExp(`\\S(.{0,${width - 1}}(?= |$)|\\S*)`, "g")) ?? [];
}
