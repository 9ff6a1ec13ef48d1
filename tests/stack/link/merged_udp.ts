/** Sends 30 merged UDP frames of each kind to an IPv4 and an IPv6 address, given as arguments. */
import assert from "node:assert/strict";
import { parseAddress } from "../../../stack/wire/address.ts";

const { symbols: libc } = Deno.dlopen("libc.so.6", {
  socket: { parameters: ["i32", "i32", "i32"], result: "i32" },
  setsockopt: { parameters: ["i32", "i32", "i32", "buffer", "u32"], result: "i32" },
  sendto: { parameters: ["i32", "buffer", "usize", "i32", "buffer", "u32"], result: "i32" },
});
const [SOCK_DGRAM, SOL_UDP, UDP_SEGMENT, SOL_IPV6, HOPOPTS, DSTOPTS] = [2, 17, 103, 41, 54, 59];
const PADDING_OPTION = Uint8Array.of(0, 0, 1, 4, 0, 0, 0, 0);
const [v4, v6] = Deno.args.map((text) => parseAddress(text).toBytes());
const to4 = Uint8Array.of(2, 0, 0, 9, ...v4, ...Array(8).fill(0));
const to6 = Uint8Array.of(10, 0, 0, 9, 0, 0, 0, 0, ...v6, 0, 0, 0, 0);

for (const [to, ...options] of [[to4], [to6], [to6, DSTOPTS], [to6, HOPOPTS, DSTOPTS]]) {
  const fd = libc.socket(to[0], SOCK_DGRAM, 0);
  assert.equal(libc.setsockopt(fd, SOL_UDP, UDP_SEGMENT, Int32Array.of(1000), 4), 0);
  for (const one of options) assert.equal(libc.setsockopt(fd, SOL_IPV6, one, PADDING_OPTION, 8), 0);
  for (let i = 0; i < 30; i++) {
    assert.equal(libc.sendto(fd, new Uint8Array(4000), 4000, 0, to, to.length), 4000);
  }
}
