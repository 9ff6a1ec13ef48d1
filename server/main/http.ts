/** The main thread's part of HTTP. Workers import `http.ts`, which is far lighter. */
import mime from "mime-types";
import {
  DEFAULT_HTTP_LIMITS,
  DEFAULT_HTTP_OPTIONS,
  type HttpLimits,
  type HttpOptions,
} from "../../stack/http/options.ts";
import type { HttpPlan } from "../worker/http.ts";
import { type Listable, VideoListWriter } from "../player/list_writer.ts";

export interface HttpSettings extends Partial<Omit<HttpOptions, "limits">> {
  readonly limits?: Partial<HttpLimits>;
  /** The source whose videos the player page lists. Without one there is no page. */
  readonly browse?: Listable | null;
  readonly log?: (line: string) => void;
}

export interface PreparedHttp extends Disposable {
  readonly plan: HttpPlan;
}

function mediaTypes(): Record<string, string> {
  const extensions = Object.keys(mime.types);
  return Object.fromEntries(extensions.map((name) => [name, String(mime.contentType(name))]));
}

export async function prepareHttp(settings: HttpSettings = {}): Promise<PreparedHttp> {
  const { browse, log = () => {} } = settings;
  const defaults = DEFAULT_HTTP_OPTIONS;
  const options: HttpOptions = {
    corsOrigins: settings.corsOrigins ?? defaults.corsOrigins,
    manifestMaxAgeMs: settings.manifestMaxAgeMs ?? defaults.manifestMaxAgeMs,
    mediaMaxAgeMs: settings.mediaMaxAgeMs ?? defaults.mediaMaxAgeMs,
    gzip: settings.gzip ?? defaults.gzip,
    signingKeys: settings.signingKeys ?? defaults.signingKeys,
    limits: { ...DEFAULT_HTTP_LIMITS, ...settings.limits },
  };
  const assets = browse ? (await import("../player/assets.ts")).playerAssets() : null;
  const list = browse ? new VideoListWriter(browse, log) : null;
  return {
    plan: {
      options,
      mediaTypes: mediaTypes(),
      boundary: crypto.randomUUID().replaceAll("-", ""),
      player: assets && list && { ...assets, list: list.buffer },
    },
    [Symbol.dispose]: () => list?.[Symbol.dispose](),
  };
}
