/** Bindings of `c/tls.c` and `c/tls_memory.c`. */
import { lazySymbols } from "./library.ts";

export const tls = lazySymbols({
  ps_tls_wipes_memory: { parameters: [], result: "i32" },
  ps_tls_error: { parameters: [], result: "pointer" },
  ps_tls_credential_open: { parameters: ["buffer", "i32"], result: "pointer" },
  ps_tls_credential_close: { parameters: ["pointer"], result: "void" },
  ps_tls_credential_add: { parameters: ["pointer", "buffer", "i32"], result: "i32" },
  ps_tls_credential_key_type: { parameters: ["pointer"], result: "pointer" },
  ps_tls_credential_curve: { parameters: ["pointer", "buffer", "i32"], result: "i32" },
  ps_tls_credential_expiry: { parameters: ["pointer", "i32"], result: "f64" },
  ps_tls_credential_signed: { parameters: ["pointer", "i32", "i32"], result: "i32" },
  ps_tls_credential_under_root: { parameters: ["pointer"], result: "i32" },
  ps_tls_credential_names: { parameters: ["pointer", "buffer", "i32"], result: "i32" },
  ps_tls_self_sign: {
    parameters: ["buffer", "buffer", "buffer", "i32", "buffer", "i32"],
    result: "i32",
  },
  ps_tls_host_hello: { parameters: ["buffer", "i32"], result: "i32" },
  ps_tls_context_open: { parameters: ["buffer", "buffer", "buffer", "buffer"], result: "pointer" },
  ps_tls_context_close: { parameters: ["pointer"], result: "void" },
  ps_tls_context_set_tickets: {
    parameters: ["pointer", "buffer", "i32", "i32", "i32"],
    result: "i32",
  },
  ps_tls_open: { parameters: ["pointer", "buffer", "i32"], result: "pointer" },
  ps_tls_close: { parameters: ["pointer"], result: "void" },
  ps_tls_offer: { parameters: ["pointer", "pointer"], result: "i32" },
  ps_tls_step: { parameters: ["pointer", "buffer", "i32", "i32"], result: "i32" },
  ps_tls_output_bytes: { parameters: ["pointer"], result: "i32" },
  ps_tls_take_output: { parameters: ["pointer", "buffer", "i32"], result: "void" },
  ps_tls_outcome: { parameters: ["pointer", "buffer"], result: "void" },
});

/** OpenSSL's reason for this thread's latest failure. */
export function opensslError(): string {
  return Deno.UnsafePointerView.getCString(tls().ps_tls_error()!);
}
