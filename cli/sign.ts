/** `penstock sign`. */
import { KEYS_VARIABLE, loadSigningKeys, signUrl } from "../server/main/signing.ts";
import { oneLine } from "../server/text.ts";
import { parseFlags, UsageError } from "./command.ts";

export const help: string = `Usage: penstock sign URL... [FLAG...]

Prints each URL, or path, with a token that expires. The token covers the URL's directory and all
that lies under it, so a playlist's segments need none of their own.

Flags:
  --signing-key-file FILE  Sign with the first key in FILE (default: in $${KEYS_VARIABLE})
  --expires-in DURATION    How long the URL works (default: 6h)
  --expires TIME           When it stops working: 2030-01-31T12:00:00Z, or seconds since 1970
  --scope PATH             Cover this parent directory, or this one file, instead

Examples:
  openssl rand -hex 32 > keys
  penstock serve ./videos --signing-key-file keys
  penstock sign http://127.0.0.1:8080/show/index.m3u8 --signing-key-file keys --expires-in 2h
  penstock sign /film.mp4 --scope /film.mp4 --signing-key-file keys`;

function parseTime(text: string): Date {
  const time = new Date(/^\d+$/.test(text) ? Number(text) * 1000 : text);
  if (Number.isNaN(time.getTime()) || !/^(?:\d+|\d{4}-\d\d-\d\d(?:T.+)?)$/.test(text)) {
    throw new UsageError(`--expires needs the like of 2030-01-31T12:00:00Z, not ${text}`);
  }
  return time;
}

export async function run(args: string[]): Promise<void> {
  const { values, positionals } = parseFlags(args, {
    "signing-key-file": { type: "string" },
    "expires-in": { type: "string" },
    expires: { type: "string" },
    scope: { type: "string" },
  });
  if (positionals.length === 0) throw new UsageError("No URL is given");
  const expires = values.expires === undefined ? undefined : parseTime(values.expires);
  const [key] = await loadSigningKeys({ file: values["signing-key-file"] });
  if (key === undefined) {
    throw new UsageError(`No key is given: use --signing-key-file or set ${KEYS_VARIABLE}`);
  }

  const options = { key, expires, expiresIn: values["expires-in"], scope: values.scope };
  let urls: string[];
  try {
    urls = positionals.map((url) => signUrl(url, options));
  } catch (cause) {
    throw new UsageError(oneLine(cause), { cause });
  }
  if (options.scope === undefined && urls.some((url) => /\/~\d+\.0\./.test(url))) {
    console.error("This token covers the root, and so every file. --scope can narrow it.");
  }
  if (expires !== undefined && expires.getTime() <= Date.now()) {
    console.error("This token has already expired.");
  }
  console.log(urls.join("\n"));
}
