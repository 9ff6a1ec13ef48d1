/** Bindings of `c/link*.c`: TAP devices, packet sockets and netmap rings. */
import { lazySymbols } from "./library.ts";

export const linkShim = lazySymbols({
  ps_link_watch_fd: { parameters: ["pointer"], result: "i32" },
  ps_link_fd: { parameters: ["pointer"], result: "i32" },
  ps_link_close: { parameters: ["pointer"], result: "void" },
  ps_link_receive: { parameters: ["pointer", "pointer", "i32"], result: "i32" },
  ps_link_transmit: { parameters: ["pointer", "pointer", "i32", "i32", "i32"], result: "i32" },
  ps_link_was_refused: { parameters: ["pointer", "i32"], result: "i32" },
  ps_link_take_fault: { parameters: ["pointer", "buffer"], result: "void" },
  ps_link_ethtool: { parameters: ["buffer", "buffer"], result: "i32" },
  ps_link_backlog: { parameters: ["pointer"], result: "i32" },
  ps_link_segment: {
    parameters: ["pointer", "i32", "i32", "i32", "i32", "i32", "i32"],
    result: "i32",
  },
  ps_link_claim: { parameters: ["buffer"], result: "i32" },
  ps_link_open_netlink: { parameters: [], result: "i32" },
  ps_link_subscribe: { parameters: ["u32"], result: "i32" },
  ps_link_await: { parameters: ["i32", "i32", "i32"], result: "i32", nonblocking: true },
  ps_link_replace_filter: { parameters: ["pointer", "buffer", "i32"], result: "i32" },
  ps_link_user: { parameters: [], result: "u32" },
  ps_link_open_capture: { parameters: ["buffer"], result: "i32" },
  ps_link_open_netfilter: { parameters: [], result: "i32" },
  ps_link_read: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  ps_link_write: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  ps_tap_open: { parameters: ["buffer", "buffer"], result: "i32" },
  ps_packet_open: { parameters: ["i32", "buffer", "i32", "i32", "i32", "buffer"], result: "i32" },
  ps_packet_buffer_bytes: { parameters: ["pointer"], result: "i32" },
  ps_packet_fan_out: { parameters: ["pointer", "i32"], result: "i32" },
  ps_packet_add_mac: { parameters: ["pointer", "i32", "buffer"], result: "i32" },
  ps_packet_hold_port: { parameters: ["buffer", "i32", "buffer"], result: "i32" },
  ps_netmap_is_built: { parameters: [], result: "i32" },
  ps_netmap_open: {
    parameters: ["buffer", "i32", "i32", "i32", "buffer", "buffer"],
    result: "i32",
  },
});

/** The address of a `struct link_port`, in a form that can be posted to a worker. */
export type PortHandle = bigint;

export function portPointer(handle: PortHandle): Deno.PointerValue {
  return Deno.UnsafePointer.create(handle);
}
