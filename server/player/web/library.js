/** The list of videos, and what their playlists say about them. */

const READS_AT_ONCE = 4;
/** A long list is shown again after this many playlists have been read. */
const READS_PER_UPDATE = 100;
/** File names that say nothing, so that the directory makes the better title. */
const GENERIC = /^(?:index|master|main|playlist|manifest|stream)\.m3u8$/i;

/** The server lists a byte that is not UTF-8 as a lone surrogate, from U+DC80 to U+DCFF. */
export function escapeName(name) {
  return name.replace(
    /([\udc80-\udcff])|[^\udc80-\udcff]+/gu,
    (text, stray) =>
      stray
        ? `%${(stray.charCodeAt(0) & 0xff).toString(16).toUpperCase()}`
        : encodeURIComponent(text),
  );
}

/** One spelling for each address, however a playlist escaped it: a character to a byte. */
function identity(url) {
  const byte = (_, digits) => String.fromCharCode(parseInt(digits, 16));
  return url.origin + url.pathname.replace(/%([\da-f]{2})/gi, byte);
}

function entry({ name, size }) {
  const segments = name.split("/");
  const file = segments.at(-1);
  return {
    name,
    // Relative, so that it inherits the token of a signed URL.
    url: new URL(`./${segments.map(escapeName).join("/")}`, location.href),
    title: GENERIC.test(file) && segments.length > 1 ? segments.at(-2) : file,
    folder: segments.slice(0, GENERIC.test(file) ? -2 : -1).join("/"),
    format: /\.m3u8$/i.test(file) ? "HLS" : file.split(".").at(-1).toUpperCase(),
    size,
    facts: [],
  };
}

export async function fetchLibrary() {
  const response = await fetch(".penstock/videos.json");
  if (!response.ok) throw new Error(await response.text());
  const { videos, truncated, failed } = await response.json();
  if (failed) throw new Error("the server's log says why");
  const order = new Intl.Collator(undefined, { numeric: true });
  const byPlace = (a, b) => order.compare(a.folder, b.folder) || order.compare(a.title, b.title);
  return { videos: videos.map(entry).sort(byPlace), truncated };
}

export function formatSize(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  const value = bytes / 1000 ** power;
  return `${value.toFixed(power > 0 && value < 10 ? 1 : 0)} ${
    ["B", "kB", "MB", "GB", "TB"][power]
  }`;
}

function formatTime(seconds) {
  return new Date(Math.round(seconds) * 1000).toISOString().slice(11, 19).replace(/^00:0?/, "");
}

function factsOf(playlist) {
  const numbers = (pattern) => [...playlist.matchAll(pattern)].map((match) => Number(match[1]));
  const variants = playlist.match(/^#EXT-X-STREAM-INF/gm)?.length ?? 0;
  if (variants > 0) {
    const height = Math.max(0, ...numbers(/RESOLUTION=\d+x(\d+)/g));
    return [height > 0 && `${height}p`, variants > 1 && `${variants} qualities`].filter(Boolean);
  }
  if (!playlist.includes("#EXT-X-ENDLIST")) return ["Live"];
  return [formatTime(numbers(/^#EXTINF:(\d+\.?\d*)/gm).reduce((sum, part) => sum + part, 0))];
}

/** A master playlist lies no deeper than its qualities, and is nearly always shorter. */
function mastersFirst(a, b) {
  return a.name.split("/").length - b.name.split("/").length || a.size - b.size;
}

/**
 * Fills in `facts`, and returns the videos that are not merely part of another's playlist. While it
 * works through a long list, `onProgress` gets what is left of them so far.
 */
export async function foldPlaylists(videos, onProgress = () => {}) {
  const unread = videos.filter((video) => video.format === "HLS").sort(mastersFirst);
  const hasFiles = videos.some((video) => video.format !== "HLS");
  const titles = new Map(videos.map((video) => [identity(video.url), video]));
  let reads = 0;

  async function readSome() {
    for (let video = unread.shift(); video; video = unread.shift()) {
      // A quality's own playlist matters only if it may name a file that is listed.
      if (!hasFiles && !titles.has(identity(video.url))) continue;
      // One that cannot be read stays in the list, and says why when it is played.
      const playlist = await fetch(video.url).then((r) => r.ok ? r.text() : "").catch(() => "");
      if (!playlist.includes("#EXTM3U")) continue;
      video.facts = factsOf(playlist);
      for (const [, quoted, line] of playlist.matchAll(/URI="([^"]+)"|^([^#\s].*)/gm)) {
        if (!URL.canParse(quoted ?? line, video.url)) continue;
        const part = identity(new URL(quoted ?? line, video.url));
        if (titles.get(part) !== video) titles.delete(part);
      }
      if (++reads % READS_PER_UPDATE === 0) onProgress([...titles.values()]);
    }
  }
  await Promise.all(Array.from({ length: READS_AT_ONCE }, readSome));
  return [...titles.values()];
}
