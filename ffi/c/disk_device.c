// Opening and measuring files, block devices and NVMe namespaces.
#include "shim.h"

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <linux/capability.h>
#include <linux/fs.h>
#include <linux/nvme_ioctl.h>
#include <poll.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

// Opens for blocking, buffered use. The open itself does not block, even on a FIFO.
EXPORT int32_t ps_disk_open(const char *path, int32_t writable) {
  int fd = open(path, (writable ? O_RDWR : O_RDONLY) | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
  if (fd >= 0) fcntl(fd, F_SETFL, 0);
  return or_errno(fd);
}

// Writes the file type bits, the size and the logical block size (0 but for a block device).
EXPORT int32_t ps_disk_measure(int32_t fd, double *out) {
  struct stat status;
  if (fstat(fd, &status) < 0) return -errno;
  uint64_t size = status.st_size;
  int block = 0;
  if (S_ISBLK(status.st_mode) &&
      (ioctl(fd, BLKGETSIZE64, &size) < 0 || ioctl(fd, BLKSSZGET, &block) < 0)) {
    return -errno;
  }
  out[0] = status.st_mode & S_IFMT;
  out[1] = size;
  out[2] = block;
  return 0;
}

// Turns O_DIRECT on or off. Returns 1 if that changed it.
EXPORT int32_t ps_disk_set_direct(int32_t fd, int32_t direct) {
  int before = fcntl(fd, F_GETFL);
  int after = direct ? before | O_DIRECT : before & ~O_DIRECT;
  if (before < 0 || fcntl(fd, F_SETFL, after) < 0) return -errno;
  return after != before;
}

// Writes the path with no symbolic link in it to `out`, which holds PATH_MAX bytes.
EXPORT int32_t ps_real_path(const char *path, char *out) { return realpath(path, out) ? 0 : -errno; }

// The same for the one path that a shell pattern matches.
EXPORT int32_t ps_only_match(const char *pattern, char out[PATH_MAX]) {
  glob_t found = {0};
  bool is_one = glob(pattern, 0, NULL, &found) == 0 && found.gl_pathc == 1;
  int32_t result = is_one ? ps_real_path(found.gl_pathv[0], out) : -ENOENT;
  globfree(&found);
  return result;
}

// Writes a device node's major and minor number. Returns 1 for a block device, 0 for a character one.
EXPORT int32_t ps_device_number(const char *path, uint32_t *out) {
  struct stat status;
  if (stat(path, &status) < 0) return -errno;
  out[0] = major(status.st_rdev);
  out[1] = minor(status.st_rdev);
  return S_ISBLK(status.st_mode) ? 1 : S_ISCHR(status.st_mode) ? 0 : -ENODEV;
}

// Has this thread use CAP_SYS_ADMIN or do without, while it keeps the right. Returns 1 if it had used it.
EXPORT int32_t ps_use_admin(int32_t use) {
  struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
  struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3];
  if (syscall(SYS_capget, &header, sets) < 0) return -errno;
  uint32_t bit = CAP_TO_MASK(CAP_SYS_ADMIN), before = sets[0].effective;
  sets[0].effective = use ? before | bit : before & ~bit;
  return syscall(SYS_capset, &header, sets) < 0 ? -errno : (before & bit) != 0;
}

// Returns the number in a small text file, such as a setting under /sys.
EXPORT double ps_read_number(const char *path) {
  char text[32] = {0};
  int fd = open(path, O_RDONLY | O_CLOEXEC);
  if (fd < 0) return -errno;
  int32_t length = or_errno(read(fd, text, sizeof text - 1));
  close(fd);
  return length < 0 ? length : strtod(text, NULL);
}

EXPORT int32_t ps_nvme_namespace(int32_t fd) { return or_errno(ioctl(fd, NVME_IOCTL_ID)); }

// Runs an admin command that returns 4,096 bytes. A positive result is an NVMe status.
EXPORT int32_t ps_nvme_admin(int32_t fd, uint32_t opcode, uint32_t namespace, uint32_t dword10,
                             uint8_t *out) {
  struct nvme_admin_cmd command = {
      .opcode = opcode, .nsid = namespace, .addr = (uintptr_t)out, .data_len = 4096,
      .cdw10 = dword10};
  return or_errno(ioctl(fd, NVME_IOCTL_ADMIN_CMD, &command));
}

EXPORT int32_t ps_await_readable(int32_t fd, int32_t timeout_ms) {
  struct pollfd readable = {fd, POLLIN, 0};
  return or_errno(poll(&readable, 1, timeout_ms));
}

EXPORT double ps_locked_memory_limit(void) {
  struct rlimit limit;
  getrlimit(RLIMIT_MEMLOCK, &limit);
  return limit.rlim_cur;
}

// Raises the soft limit on descriptors as far as it goes, and returns it. Growing the table of a
// threaded process waits for an RCU grace period, so `fd` is copied once to grow it now.
EXPORT double ps_raise_descriptor_limit(int32_t fd, uint32_t expected) {
  struct rlimit limit;
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
  getrlimit(RLIMIT_NOFILE, &limit);
  int copy = fcntl(fd, F_DUPFD_CLOEXEC, (expected < limit.rlim_cur ? expected : limit.rlim_cur) - 1);
  if (copy >= 0) close(copy);
  return limit.rlim_cur;
}
