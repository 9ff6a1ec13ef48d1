/** The player's files, loaded and compressed once for all workers. */
import hls from "hls.js/dist/hls.min.js" with { type: "text" };
import type { Page } from "../../stack/http/options.ts";
import { gzip } from "../builtins.ts";
import { type PlayerAssets, versionOf } from "./pages.ts";
import html from "./web/index.html" with { type: "text" };
import library from "./web/library.js" with { type: "text" };
import style from "./web/player.css" with { type: "text" };
import player from "./web/player.js" with { type: "text" };

const SCRIPT = "text/javascript; charset=utf-8";

/** A playlist may name media anywhere. The page's own URL may hold a token, so it goes nowhere. */
const PAGE_HEADERS = "Content-Security-Policy: default-src 'none'; script-src 'self'; " +
  "style-src 'self'; img-src data:; media-src * blob: data:; connect-src *; worker-src blob:; " +
  "base-uri 'none'\r\nReferrer-Policy: no-referrer\r\n";

function shared(bytes: Uint8Array): Uint8Array {
  const copy = new Uint8Array(new SharedArrayBuffer(bytes.length));
  copy.set(bytes);
  return copy;
}

function page(contentType: string, text: string, headers = ""): Page {
  const bytes = new TextEncoder().encode(text);
  const version = versionOf(bytes);
  const gzipped = shared(gzip(bytes));
  return { contentType, bytes: shared(bytes), gzipped, version, headers, permanent: true };
}

export function playerAssets(): PlayerAssets {
  return {
    index: page("text/html; charset=utf-8", html, PAGE_HEADERS),
    parts: new Map([
      ["hls.js", page(SCRIPT, hls)],
      ["library.js", page(SCRIPT, library)],
      ["player.js", page(SCRIPT, player)],
      ["player.css", page("text/css; charset=utf-8", style)],
    ]),
  };
}
