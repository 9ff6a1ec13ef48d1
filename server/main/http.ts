/** The main thread's part of HTTP: what is made once for all workers. */
import mime from "mime-types";
import { type Listable, VideoListWriter } from "../player/list_writer.ts";
import type { HttpPlan } from "../protocol.ts";

export interface HttpSettings {
  /** The source whose videos the player page lists. Without one there is no page. */
  readonly browse?: Listable | null;
  /** Dotted names are served, and so listed. */
  readonly dotfiles?: boolean;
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
  const { browse, dotfiles = false, log = () => {} } = settings;
  const assets = browse ? (await import("../player/assets.ts")).playerAssets() : null;
  const list = browse ? new VideoListWriter(browse, { dotfiles, log }) : null;
  return {
    plan: {
      mediaTypes: mediaTypes(),
      boundary: crypto.randomUUID().replaceAll("-", ""),
      player: assets && list && { ...assets, list: list.buffer },
    },
    [Symbol.dispose]: () => list?.[Symbol.dispose](),
  };
}
