/** What a person probably meant by a source that cannot be served. */
import { dirname } from "node:path";

const MEDIA = /\.(?:m3u8?|mpd|mp[34]|m4[asv]|mkv|mov|avi|webm|og[gv]|ts|flv|vtt|html?)$/i;

/** It goes by the name, which a volume could have too, so it is only for after a failure. */
export function sourceHint(source: string): string | null {
  if (/\.(?:jsonc?|conf|toml|ya?ml)$/i.test(source)) {
    return `To read it as the configuration, which is JSON, use --config ${source}`;
  }
  if (/\.(?:pem|crt)$/i.test(source)) return `To use it for HTTPS, give --cert ${source}`;
  if (/^\d{2,5}$/.test(source)) return `To listen on that port, use --port ${source}`;
  if (MEDIA.test(source)) return `To serve a file, give its directory: ${dirname(source)}`;
  return null;
}
