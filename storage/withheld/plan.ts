/**
 * Files that a directory never serves, such as the server's own keys. Three things find them:
 *
 * 1. Their names beneath the root, and the names that rotation and editors make of those.
 * 2. A shared table of every file that one of their paths has named, for as long as it exists. That
 *    covers links and renames. The main thread keeps it.
 * 3. A file that took such a path a moment ago is not in the table yet, but its ctime is new. So a
 *    worker that meets a new ctime looks at the paths itself.
 */

/** A file is its device and the halves of its inode. A row of zeros is free. */
export const ROW_WORDS = 3;

export interface WithheldPlan {
  /** The source of a `RegExp` for names beneath the root, if any of the files lies there. */
  readonly names: string | null;
  /** Rows, which never move. */
  readonly table: SharedArrayBuffer;
  /** One int32: no row from this one on has been used. */
  readonly rowCount: SharedArrayBuffer;
  /** The paths that a worker can look at without waiting for a network or another process. */
  readonly localPaths: readonly string[];
}

/** Whether one of the first `count` rows is the file that `words` begin with. */
export function hasRow(rows: Int32Array, count: number, words: Int32Array): boolean {
  for (let at = 0; at < count * ROW_WORDS; at += ROW_WORDS) {
    if (rows[at + 1] === words[1] && rows[at] === words[0] && rows[at + 2] === words[2]) {
      return true;
    }
  }
  return false;
}
