/** Serving and fetching inside a test's own process. */

/** Options for `serve` in a test's own process. */
export const LOCAL = Object.freeze({ net: "kernel", port: 0, workers: 1, log() {} });

/** Fetches on a connection of its own, and gives the status and the whole body. */
export async function get(url, init = {}) {
  using client = Deno.createHttpClient({ caCerts: init.caCerts });
  const response = await fetch(url, { ...init, client });
  const bytes = await response.bytes();
  return { status: response.status, headers: response.headers, bytes, text: textOf(bytes) };
}

export function textOf(bytes) {
  return new TextDecoder().decode(bytes);
}
