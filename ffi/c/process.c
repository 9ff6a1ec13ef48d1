// Who the process runs as, where its threads run, and its C heap.
#include "shim.h"

#include <grp.h>
#include <pwd.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <unistd.h>

#ifdef __GLIBC__
#include <malloc.h>
#endif

// Writes the user and group id of the user called `name`, or of user `uid` if the name is empty.
EXPORT int32_t ps_user_find(const char *name, uint32_t uid, uint32_t *ids) {
  char strings[16384];
  struct passwd entry, *found;
  int error = *name ? getpwnam_r(name, &entry, strings, sizeof strings, &found)
                    : getpwuid_r(uid, &entry, strings, sizeof strings, &found);
  if (found == NULL) return error ? -error : -ENOENT;
  ids[0] = entry.pw_uid;
  ids[1] = entry.pw_gid;
  return 0;
}

// Takes on a user's ids and groups for good. The C library repeats each call on every thread.
EXPORT int32_t ps_user_become(uint32_t uid, uint32_t gid) {
  char strings[16384];
  struct passwd entry, *found;
  getpwuid_r(uid, &entry, strings, sizeof strings, &found);
  if ((found ? initgroups(entry.pw_name, gid) : setgroups(0, NULL)) < 0) return -errno;
  if (setresgid(gid, gid, gid) < 0) return -errno;
  return or_errno(setresuid(uid, uid, uid));
}

// Writes the numbers of the CPUs that this thread may run on, and returns how many there are.
EXPORT int32_t ps_cpus_allowed(int32_t *cpus, int32_t capacity) {
  cpu_set_t set;
  if (sched_getaffinity(0, sizeof set, &set) < 0) return -errno;
  int32_t count = 0;
  for (int cpu = 0; cpu < CPU_SETSIZE && count < capacity; cpu++) {
    if (CPU_ISSET(cpu, &set)) cpus[count++] = cpu;
  }
  return count;
}

EXPORT int32_t ps_thread_pin(int32_t cpu) {
  cpu_set_t set;
  CPU_ZERO(&set);
  CPU_SET(cpu, &set);
  return or_errno(sched_setaffinity(0, sizeof set, &set));
}

EXPORT int32_t ps_thread_name(const char *name) { return or_errno(prctl(PR_SET_NAME, name)); }

EXPORT int32_t ps_thread_id(void) { return gettid(); }

EXPORT int32_t ps_thread_exists(int32_t id) { return tgkill(getpid(), id, 0) == 0; }

// Hands the C heap's free pages back to the kernel.
EXPORT void ps_trim_heap(void) {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}
