/** The page. Names reach it only through `textContent`, so none is ever read as markup. */
import { escapeName, fetchLibrary, foldPlaylists, formatSize } from "./library.js";

/** The filter reaches the rest. */
const ENTRIES_SHOWN = 300;

const { Hls } = globalThis;
const element = (id) => document.getElementById(id);
const screen = element("video");

let library = { videos: [], truncated: false };
let listed = [];
let playing = null;
let hls = null;

function say(id, text) {
  element(id).textContent = text;
}

function notify(text) {
  say("notice", text);
  element("notice").hidden = text === "";
}

function hueOf(name) {
  return 160 + [...name].reduce((hash, letter) => (hash * 31 + letter.codePointAt(0)) % 83, 7);
}

function listEntry(video) {
  const item = element("entry").content.cloneNode(true);
  const link = item.querySelector("a");
  link.href = `#${escapeName(video.name)}`;
  link.title = video.name;
  if (video === playing) link.setAttribute("aria-current", "true");
  const facts = video.format === "HLS" ? video.facts : [formatSize(video.size)];
  item.querySelector(".tile").textContent = video.format;
  item.querySelector(".tile").style.setProperty("--hue", hueOf(video.name));
  item.querySelector(".name").textContent = video.title;
  item.querySelector(".facts").textContent = [video.folder, ...facts].filter(Boolean).join(" · ");
  return item;
}

function showList() {
  const wanted = element("filter").value.toLowerCase();
  const matches = listed.filter(({ name }) => name.toLowerCase().includes(wanted));
  element("videos").replaceChildren(...matches.slice(0, ENTRIES_SHOWN).map(listEntry));
  say("count", listed.length);
  const remarks = [
    matches.length === 0 && wanted !== "" && "No name matches.",
    matches.length > ENTRIES_SHOWN && `Filter to see the other ${matches.length - ENTRIES_SHOWN}.`,
    library.truncated && "The server holds more than it lists.",
  ];
  say("remark", remarks.filter(Boolean).join(" "));
}

function showFigures() {
  const { buffered, currentTime, videoWidth, videoHeight } = screen;
  let ahead = 0;
  for (let i = 0; i < buffered.length; i++) {
    if (buffered.start(i) <= currentTime + 0.5) ahead = Math.max(0, buffered.end(i) - currentTime);
  }
  const frames = screen.getVideoPlaybackQuality();
  say("picture", videoWidth > 0 ? `${videoWidth} × ${videoHeight}` : "–");
  say("buffered", `${ahead.toFixed(1)} s`);
  say("dropped", `${frames.droppedVideoFrames} of ${frames.totalVideoFrames}`);
}

function playStream(url) {
  hls = new Hls();
  hls.on(Hls.Events.MANIFEST_PARSED, (_, { levels }) => {
    const label = ({ height, bitrate }) => height ? `${height}p` : `${bitrate / 1000 | 0} kb/s`;
    const choices = levels.map((level, index) => new Option(label(level), index));
    element("quality").replaceChildren(new Option("Auto", -1), ...choices.reverse());
    element("quality").hidden = levels.length < 2;
  });
  hls.on(Hls.Events.FRAG_LOADED, (_, { frag: { stats } }) => {
    const ms = Math.max(1, Math.round(stats.loading.end - stats.loading.start));
    say("segment", `${formatSize(stats.loaded)} in ${ms} ms`);
  });
  hls.on(Hls.Events.ERROR, (_, { fatal, details, response }) => {
    const cause = response?.code ? `the server answered ${response.code}` : details;
    if (fatal) notify(`This stream cannot be played: ${cause}.`);
  });
  hls.loadSource(url);
  hls.attachMedia(screen);
}

function play(video) {
  playing = video;
  hls?.destroy();
  hls = null;
  notify("");
  document.title = `${video.title} – Penstock`;
  say("title", video.title);
  say("address", video.url.href);
  say("segment", "–");
  element("details").hidden = false;
  element("quality").hidden = true;
  element("segment").parentElement.hidden = video.format !== "HLS";
  if (video.format === "HLS" && Hls?.isSupported()) playStream(video.url.href);
  else screen.src = video.url.href;
  // A browser that refuses to start by itself still shows its play button.
  screen.play().catch(() => {});
  showList();
}

function chosen() {
  return library.videos.find(({ name }) => location.hash === `#${escapeName(name)}`);
}

async function copyLink() {
  // Over plain HTTP there is no clipboard, only the selection.
  getSelection().selectAllChildren(element("address"));
  const copied = await navigator.clipboard?.writeText(playing.url.href).then(() => true, () => {});
  say("copy", copied || document.execCommand("copy") ? "Copied" : "Selected");
  setTimeout(() => say("copy", "Copy link"), 1500);
}

async function start() {
  const token = /^\/~\d+\.\d+\.[\w-]+/;
  const scheme = location.protocol === "https:" ? "HTTPS" : "HTTP";
  say("place", location.host + location.pathname.replace(token, "").replace(/\/$/, ""));
  say("scheme", token.test(location.pathname) ? `${scheme} · SIGNED` : scheme);
  try {
    library = await fetchLibrary();
  } catch (error) {
    return notify(`The videos cannot be listed: ${error.message}`);
  }
  listed = library.videos;
  showList();
  if (listed.length === 0) return notify("There are no HLS playlists or MP4 files here yet.");
  if (chosen()) play(chosen());
  listed = await foldPlaylists(listed, (titles) => {
    listed = titles;
    // A playlist that has not been read may yet prove to be a quality.
    const first = listed.find(({ facts }) => facts.length > 0);
    if (playing === null && first) play(first);
    else showList();
  });
  if (playing === null) play(listed[0] ?? library.videos[0]);
  else showList();
}

addEventListener("hashchange", () => chosen() && play(chosen()));
element("filter").addEventListener("input", showList);
element("copy").addEventListener("click", copyLink);
element("quality").addEventListener("change", ({ target }) => {
  hls.currentLevel = Number(target.value);
});
screen.addEventListener("error", () => {
  notify(`This video cannot be played: ${screen.error?.message || "the browser refused it"}.`);
});
for (const event of ["timeupdate", "progress", "resize", "emptied"]) {
  screen.addEventListener(event, showFigures);
}
start();
