// Opening regular files beneath a root. Every open is confined by the kernel: by RESOLVE_BENEATH,
// or by a walk from the root's descriptor that follows no link and meets no "..".
#include "disk.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <time.h>
#include <unistd.h>

#ifndef RESOLVE_CACHED
#define RESOLVE_CACHED 0x20
#endif

enum {
  MAY_BLOCK = 1,   // Without it, a lookup that would wait gives -EAGAIN.
  CHECK_ROOT = 2,  // First see whether the root's path has come to name another directory.
};

// A question and its answer. storage/directory/record.ts has the same layout.
struct record {
  double size, modified_ms, device;
  uint64_t inode;
  uint64_t stamp;    // A hash of inode, size, mtime and ctime.
  int64_t changed;   // ctime, in nanoseconds.
  uint32_t parents;  // A hash of the directories on the way, or 0 if one of them is a link.
  int32_t direct;    // O_DIRECT is on.
  int32_t settled;   // Any later write will change the stamp.
  int32_t root_path; // Where in the arena the root's path is.
  int32_t content;   // A hash of size and mtime, which a rename leaves alone.
  char name[PATH_MAX];
};
_Static_assert(offsetof(struct record, name) == 68, "NAME_AT");

static uint64_t mix(uint64_t hash, uint64_t value) {
  hash = (hash ^ value) * 0x9e3779b97f4a7c15;
  hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
  return hash ^ hash >> 32;
}

static int64_t nanoseconds(struct timespec time) {
  return (uint64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

static int32_t hash_content(const struct stat *status) {
  return mix(mix(1, status->st_size), nanoseconds(status->st_mtim));
}

static void describe(struct record *record, const struct stat *status) {
  record->size = status->st_size;
  record->modified_ms = status->st_mtim.tv_sec * 1e3 + status->st_mtim.tv_nsec / 1000000;
  record->device = status->st_dev;
  record->inode = status->st_ino;
  record->changed = nanoseconds(status->st_ctim);
  uint64_t stamp = mix(mix(1, status->st_ino), status->st_size);
  record->stamp = mix(mix(stamp, nanoseconds(status->st_mtim)), nanoseconds(status->st_ctim));
}

// Writes are stamped by a clock that moves in ticks, so two within one tick look like one. Some
// file systems keep only whole or even seconds. A time far ahead means that the clock was set back.
static int is_settled(const struct stat *status) {
  struct timespec now;
  clock_gettime(CLOCK_REALTIME_COARSE, &now);
  int64_t age = nanoseconds(now) - nanoseconds(status->st_ctim);
  int64_t step = status->st_ctim.tv_nsec == 0             ? 2000000000
                 : status->st_ctim.tv_nsec % 10000000 == 0 ? 10000000
                                                           : 1;
  return age >= step || age < -2000000000;
}

static uint32_t hash_parents(int root, char *name) {
  uint64_t hash = 1;
  for (char *slash = strchr(name, '/'); slash; slash = strchr(slash + 1, '/')) {
    struct stat status;
    *slash = 0;
    int result = fstatat(root, name, &status, AT_SYMLINK_NOFOLLOW);
    *slash = '/';
    if (result < 0 || !S_ISDIR(status.st_mode)) return 0;
    hash = mix(mix(hash, status.st_dev), status.st_ino);
  }
  return hash | 1;
}

// Opens a path that has no link and no "..", a component at a time.
static int walk(int root, char *path, int flags) {
  int directory = root;
  for (;;) {
    char *slash = strchr(path, '/');
    if (slash) *slash = 0;
    int fd = or_errno(openat(directory, *path ? path : ".",
                             (slash ? O_PATH | O_DIRECTORY : flags) | O_NOFOLLOW | O_CLOEXEC));
    if (directory != root) close(directory);
    if (fd < 0 || !slash) return fd;
    directory = fd;
    path = slash + 1;
  }
}

// For kernels without openat2, and for links that it refuses although they end inside the root,
// such as absolute ones. If the tree changes between realpath and the walk, the walk fails.
static int open_by_real_path(int root, const char *root_path, const char *name, int flags) {
  char real_root[PATH_MAX], joined[2 * PATH_MAX], real[PATH_MAX];
  if (!realpath(root_path, real_root)) return -errno;
  snprintf(joined, sizeof joined, "%s/%s", real_root, name);
  // The errno could describe a place outside the root, so it is not passed on.
  if (!realpath(joined, real)) return -ENOENT;
  size_t length = strcmp(real_root, "/") == 0 ? 0 : strlen(real_root);
  if (strncmp(real, real_root, length) != 0 || (real[length] && real[length] != '/')) return -EXDEV;
  return walk(root, real + length + (real[length] == '/'), flags);
}

static int open_beneath(int root, const char *root_path, const char *name, int flags, int blocks) {
  struct open_how how = {
      .flags = flags | O_CLOEXEC,
      .resolve = RESOLVE_BENEATH | RESOLVE_NO_MAGICLINKS | (blocks ? 0 : RESOLVE_CACHED),
  };
  int fd = or_errno(syscall(SYS_openat2, root, name, &how, sizeof how));
  int undecided = fd == -ENOSYS || fd == -EPERM || fd == -EINVAL || fd == -EXDEV || fd == -EAGAIN;
  if (!undecided) return fd;
  return blocks ? open_by_real_path(root, root_path, name, flags) : -EAGAIN;
}

// Returns `fd` if it is a regular file, and otherwise closes it.
static int only_regular(int fd, struct stat *status) {
  if (fd < 0) return fd;
  int error = or_errno(fstat(fd, status));
  if (error == 0 && S_ISREG(status->st_mode)) return fd;
  close(fd);
  return error ? error : S_ISDIR(status->st_mode) ? -EISDIR : -ENXIO;
}

static int open_regular(int root, const char *root_path, const char *name, int blocks,
                        struct stat *status) {
  // Merely opening a device or a FIFO has effects, so look first through O_PATH.
  int fd = only_regular(open_beneath(root, root_path, name, O_PATH, blocks), status);
  if (fd < 0) return fd;
  close(fd);
  int flags = O_RDONLY | O_NONBLOCK | O_NOCTTY;
  return only_regular(open_beneath(root, root_path, name, flags, blocks), status);
}

// Clears O_NONBLOCK, and sets what it may of O_NOATIME and O_DIRECT. Returns 1 if O_DIRECT is on.
static int set_flags(int fd) {
  int flags = O_DIRECT | O_NOATIME;
  while (fcntl(fd, F_SETFL, flags) < 0 && flags != 0) {
    flags &= errno == EPERM && (flags & O_NOATIME) ? ~O_NOATIME : flags & O_DIRECT ? ~O_DIRECT : 0;
  }
  return (flags & O_DIRECT) != 0;
}

EXPORT int32_t ps_directory_open(const char *path) {
  return or_errno(open(path, O_PATH | O_DIRECTORY | O_CLOEXEC));
}

// If the path now names another directory, makes `root` that directory, for every thread at once.
static int follow_root(int root, const char *root_path) {
  struct stat held, named;
  if (stat(root_path, &named) < 0 || fstat(root, &held) < 0) return 0;
  if (held.st_dev == named.st_dev && held.st_ino == named.st_ino) return 0;
  int fd = ps_directory_open(root_path);
  if (fd < 0) return 0;
  int moved = dup3(fd, root, O_CLOEXEC) >= 0;
  close(fd);
  return moved;
}

// Returns a descriptor for the record's name, which has no ".." in it, and fills in the record.
EXPORT int32_t ps_directory_lookup(uint8_t *base, int32_t root, int32_t at, int32_t flags) {
  struct record *record = (struct record *)(base + at);
  const char *root_path = (const char *)base + record->root_path;
  int blocks = flags & MAY_BLOCK;
  struct stat status;
  if (flags & CHECK_ROOT) follow_root(root, root_path);
  int fd = open_regular(root, root_path, record->name, blocks, &status);
  if (fd == -ENOENT && follow_root(root, root_path)) {
    fd = open_regular(root, root_path, record->name, blocks, &status);
  }
  if (fd < 0) return fd;
  record->settled = is_settled(&status);
  if (!record->settled && !blocks) {
    close(fd);
    return -EAGAIN;
  }
  for (int waited_ms = 0; !record->settled && waited_ms < 24; waited_ms++) {
    usleep(1000);
    struct stat before = status;
    int ticked = is_settled(&before);
    fstat(fd, &status);
    record->settled = ticked && nanoseconds(status.st_ctim) == nanoseconds(before.st_ctim);
    if (ticked) break;
  }
  describe(record, &status);
  record->parents = hash_parents(root, record->name);
  record->content = hash_content(&status);
  record->direct = set_flags(fd);
  return fd;
}

// Fills in the record without opening anything, if the name still leads through the directories
// that gave `parents`. An open file pins those in the kernel's cache, so no disk is read.
EXPORT int32_t ps_directory_recheck(uint8_t *base, int32_t root, int32_t at, int32_t parents) {
  struct record *record = (struct record *)(base + at);
  struct stat status;
  if (hash_parents(root, record->name) != (uint32_t)parents) return -ESTALE;
  if (fstatat(root, record->name, &status, AT_SYMLINK_NOFOLLOW) < 0) return -errno;
  describe(record, &status);
  return 0;
}

// Whether an open file has been written since a lookup gave `content`.
EXPORT int32_t ps_file_rewritten(int32_t fd, int32_t content) {
  struct stat status;
  return fstat(fd, &status) < 0 || hash_content(&status) != content;
}

// Closes a file and returns 1, unless it has been deleted: that close frees its blocks, and is slow.
EXPORT int32_t ps_close_if_linked(int32_t fd) {
  struct stat status;
  if (fstat(fd, &status) == 0 && status.st_nlink == 0) return 0;
  close(fd);
  return 1;
}

// The magic number of the file system.
EXPORT uint32_t ps_file_system_type(int32_t fd) {
  struct statfs status;
  return fstatfs(fd, &status) < 0 ? 0 : status.f_type;
}
