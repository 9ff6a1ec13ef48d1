/** Bindings of `c/identity.c`. All but the last run on a thread, since a mount may never answer. */
import { lazySymbols } from "./library.ts";

export const identity = lazySymbols({
  ps_identity_pin: { parameters: ["buffer", "buffer"], result: "i32", nonblocking: true },
  ps_identity_unpin: { parameters: ["i32"], result: "void", nonblocking: true },
  ps_identity_is_deleted: { parameters: ["i32"], result: "i32", nonblocking: true },
  ps_identity_of: { parameters: ["buffer", "buffer"], result: "void" },
});
