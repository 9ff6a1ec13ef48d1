/** Bindings of `c/disk_*.c`, `c/directory.c` and `c/mounts.c`. */
import { lazySymbols } from "./library.ts";

export const disk = lazySymbols({
  ps_ring_open: { parameters: ["pointer", "u32", "u32", "buffer"], result: "pointer" },
  ps_ring_fd: { parameters: ["pointer"], result: "i32" },
  ps_ring_register: { parameters: ["pointer", "i32", "i32"], result: "i32" },
  ps_ring_submit: { parameters: ["pointer", "i32", "i32"], result: "i32" },
  ps_ring_reap: { parameters: ["pointer", "i32", "i32"], result: "i32" },
  ps_ring_close: { parameters: ["pointer"], result: "void" },

  ps_threads_open: { parameters: ["pointer", "i32", "i32"], result: "pointer" },
  ps_threads_submit: { parameters: ["pointer", "i32", "i32"], result: "i32" },
  ps_threads_reap: { parameters: ["pointer", "i32", "i32"], result: "i32" },
  ps_threads_expire: { parameters: ["pointer", "i32"], result: "i32" },
  ps_threads_stop: { parameters: ["pointer"], result: "void" },
  ps_threads_close: { parameters: ["pointer"], result: "void" },
  ps_close_apart: { parameters: ["i32"], result: "void" },

  ps_disk_open: { parameters: ["buffer", "i32"], result: "i32" },
  ps_disk_measure: { parameters: ["i32", "buffer"], result: "i32" },
  ps_disk_set_direct: { parameters: ["i32", "i32"], result: "i32" },
  ps_real_path: { parameters: ["buffer", "buffer"], result: "i32" },
  ps_only_match: { parameters: ["buffer", "buffer"], result: "i32" },
  ps_device_number: { parameters: ["buffer", "buffer"], result: "i32" },
  ps_use_admin: { parameters: ["i32"], result: "i32" },
  ps_read_number: { parameters: ["buffer"], result: "f64" },
  ps_nvme_namespace: { parameters: ["i32"], result: "i32" },
  ps_nvme_admin: { parameters: ["i32", "u32", "u32", "u32", "buffer"], result: "i32" },
  ps_await_readable: { parameters: ["i32", "i32"], result: "i32" },
  ps_await_readable_async: {
    name: "ps_await_readable",
    parameters: ["i32", "i32"],
    result: "i32",
    nonblocking: true,
  },
  ps_locked_memory_limit: { parameters: [], result: "f64" },
  ps_raise_descriptor_limit: { parameters: ["i32", "u32"], result: "f64" },

  ps_root_open: { parameters: ["buffer", "i32", "buffer"], result: "pointer" },
  ps_root_fd: { parameters: ["pointer"], result: "i32" },
  ps_root_release: { parameters: ["pointer"], result: "void" },
  ps_directory_lookup: { parameters: ["pointer", "i32"], result: "i32" },
  ps_directory_recheck: { parameters: ["pointer", "i32", "i32", "u32"], result: "i32" },
  ps_listing_read: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  ps_file_rewritten: { parameters: ["i32", "i32"], result: "i32" },
  ps_close_if_linked: { parameters: ["i32"], result: "i32" },
  ps_remote_mounts: { parameters: ["buffer", "buffer", "i32"], result: "i32" },
});

export type DiskSymbols = ReturnType<typeof disk>;

/** The errors that storage tells apart. They are the same on x86-64 and arm64. */
export const Errno = Object.freeze({
  EPERM: 1,
  ENOENT: 2,
  EINTR: 4,
  ENXIO: 6,
  EAGAIN: 11,
  ENOMEM: 12,
  EACCES: 13,
  EBUSY: 16,
  EXDEV: 18,
  ENOTDIR: 20,
  EISDIR: 21,
  EINVAL: 22,
  ENFILE: 23,
  EMFILE: 24,
  ENAMETOOLONG: 36,
  ENOSYS: 38,
  ELOOP: 40,
  EREMCHG: 78,
  ECONNABORTED: 103,
  ENOTCONN: 107,
  ETIMEDOUT: 110,
  EHOSTDOWN: 112,
  EHOSTUNREACH: 113,
});
