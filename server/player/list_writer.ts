/** Lists the source's videos on the main thread, whenever a worker asks. */
import { isHidden } from "../../stack/http/target.ts";
import { oneLine } from "../text.ts";
import { LIST_BYTES, SharedList, type Video, type VideoList } from "./shared_list.ts";

export interface Listable {
  list(
    limit: number,
    wanted: (name: string) => boolean,
    dotfiles: boolean,
  ): Promise<{ files: readonly Video[]; truncated: boolean }>;
}

export interface ListOptions {
  readonly dotfiles: boolean;
  readonly log: (line: string) => void;
}

export const MAX_VIDEOS = 5000;
const PLAYABLE = /\.(?:m3u8|mp4|m4v|mov|webm)$/i;
/** The header of a fragmented stream, by the names that packagers give it. */
const INITIALISATION = /(?:^|[/_.-])init(?:[_.-][^/]*)?\.(?:mp4|webm)$/i;

function isVideo(name: string): boolean {
  return PLAYABLE.test(name) && !INITIALISATION.test(name);
}

/** As many as the shared memory has room for. */
function fit(files: readonly Video[], truncated: boolean): VideoList {
  const videos: Video[] = [];
  const encoder = new TextEncoder();
  let room = LIST_BYTES - JSON.stringify({ videos, truncated: false, failed: false }).length;
  for (const { name, size } of files) {
    room -= encoder.encode(JSON.stringify({ name, size })).length + 1;
    if (room < 0) return { videos, truncated: true, failed: false };
    videos.push({ name, size });
  }
  return { videos, truncated, failed: false };
}

export class VideoListWriter implements Disposable {
  readonly #shared = new SharedList();
  #disposed = false;

  constructor(source: Listable, options: ListOptions) {
    this.#serve(source, options);
  }

  get buffer(): SharedArrayBuffer {
    return this.#shared.buffer;
  }

  [Symbol.dispose](): void {
    this.#disposed = true;
    this.#shared.ring();
  }

  async #serve(source: Listable, { dotfiles, log }: ListOptions): Promise<void> {
    const wanted = (name: string) => isVideo(name) && (dotfiles || !isHidden(name));
    while (!this.#disposed) {
      await this.#shared.rung();
      if (this.#disposed) return;
      const startMs = performance.now();
      let list: VideoList = { videos: [], truncated: false, failed: true };
      try {
        const { files, truncated } = await source.list(MAX_VIDEOS, wanted, dotfiles);
        list = fit(files, truncated);
      } catch (error) {
        if (!this.#disposed) log(`Cannot list the videos: ${oneLine(error)}`);
      }
      // However often the page is loaded, listing takes at most a tenth of the time.
      this.#shared.write(list, Math.max(1000, 9 * (performance.now() - startMs)));
    }
  }
}
