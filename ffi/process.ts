/** Bindings of `c/process.c`: who the process runs as, where its threads run, and its C heap. */
import { lazySymbols } from "./library.ts";
import { check, cString } from "./system.ts";

const ENOENT = 2;
const MAX_CPUS = 1024;

const native = lazySymbols({
  ps_user_find: { parameters: ["buffer", "u32", "buffer"], result: "i32" },
  ps_user_become: { parameters: ["u32", "u32"], result: "i32" },
  ps_cpus_allowed: { parameters: ["buffer", "i32"], result: "i32" },
  ps_thread_pin: { parameters: ["i32"], result: "i32" },
  ps_thread_name: { parameters: ["buffer"], result: "i32" },
  ps_thread_id: { parameters: [], result: "i32" },
  ps_thread_exists: { parameters: ["i32"], result: "i32" },
  ps_trim_heap: { parameters: [], result: "void" },
});

export interface User {
  readonly uid: number;
  readonly gid: number;
}

/** Looks up `NAME` or `UID`. `UID:GID` needs no entry in the user database. */
export function findUser(text: string): User {
  const [, uid, gid] = /^(\d{1,9})(?::(\d{1,9}))?$/.exec(text) ?? [];
  if (gid !== undefined) return { uid: Number(uid), gid: Number(gid) };
  const ids = new Uint32Array(2);
  const result = native().ps_user_find(cString(uid ? "" : text), Number(uid ?? 0), ids);
  if (result === -ENOENT) throw new Error(`Cannot run as ${text}: there is no such user`);
  check(result, `Cannot look up the user ${text}`);
  return { uid: ids[0], gid: ids[1] };
}

/** Makes every thread of the process this user, for good. */
export function becomeUser({ uid, gid }: User): void {
  check(native().ps_user_become(uid, gid), `Cannot become user ${uid}, which takes root`);
}

/** The CPUs that this thread may run on. */
export function allowedCpus(): number[] {
  const cpus = new Int32Array(MAX_CPUS);
  const count = check(native().ps_cpus_allowed(cpus, MAX_CPUS), "Cannot read the CPU affinity");
  return Array.from(cpus.subarray(0, count));
}

export function pinThread(cpu: number): void {
  check(native().ps_thread_pin(cpu), `Cannot pin a worker to CPU ${cpu}`);
}

/** Names this thread for `top -H` and `perf`. Linux keeps 15 bytes. */
export function nameThread(name: string): void {
  check(native().ps_thread_name(cString(name)), "Cannot name a thread");
}

export function threadId(): number {
  return native().ps_thread_id();
}

/** Whether this process still has that thread. */
export function threadExists(id: number): boolean {
  return native().ps_thread_exists(id) === 1;
}

/** Hands the C heap's free pages back to the kernel. */
export function trimHeap(): void {
  native().ps_trim_heap();
}
