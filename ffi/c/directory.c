// Opening regular files beneath a root. Every open is confined by the kernel: by RESOLVE_BENEATH,
// or by a walk that follows no link and meets no "..". What a worker calls here stays on a local
// file system. The rest is for threads.
#include "directory.h"
#include "disk.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <time.h>
#include <unistd.h>

#ifndef RESOLVE_CACHED
#define RESOLVE_CACHED 0x20
#endif

#define MAX_LISTED_ENTRIES 1000000

enum purpose { TO_READ, TO_DESCRIBE, TO_LIST };

// It is counted, since a thread that a dead mount holds may outlive the server.
struct root {
  int users;
  int held;     // The directory that `paths` named last. Only threads use it.
  int local;    // The same if it is local, and otherwise a copy of `nothing`.
  int nothing;  // No directory, so every lookup in it fails at once.
  dev_t local_device;
  char paths[];  // The root's path, then the real paths that links may lead to, then an empty one.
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
  int32_t outside;   // A link led out of the root, to where links may lead.
  int32_t content;   // A hash of size and mtime, which a rename leaves alone.
  char name[PATH_MAX];
  struct mount mount;  // Where the file is, or where the lookup must go on.
  struct root *root;
  // How far a lookup on threads has come. All zero at its start.
  int32_t stage;
  struct trail trail;
  char real_root[PATH_MAX];
};
_Static_assert(offsetof(struct record, name) == 68, "NAME_AT");
_Static_assert(offsetof(struct record, root) == 4432, "ROOT_AT");
_Static_assert(sizeof(struct record) == 12648, "RECORD_BYTES");
const int32_t record_bytes = sizeof(struct record);

enum stage { NOT_BEGUN, FINDING_ROOT, FINDING_NAME };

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

// As lstat, but it asks no remote file system, in case one has just been mounted on `name`.
static int stat_cached(int directory, const char *name, struct stat *status) {
  struct statx found;
  int flags = AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | AT_STATX_DONT_SYNC;
  if (!*name) flags |= AT_EMPTY_PATH;
  if (statx(directory, name, flags, STATX_BASIC_STATS, &found) < 0) return -errno;
  status->st_mode = found.stx_mode;
  status->st_dev = makedev(found.stx_dev_major, found.stx_dev_minor);
  status->st_ino = found.stx_ino;
  status->st_size = found.stx_size;
  status->st_mtim = (struct timespec){found.stx_mtime.tv_sec, found.stx_mtime.tv_nsec};
  status->st_ctim = (struct timespec){found.stx_ctime.tv_sec, found.stx_ctime.tv_nsec};
  return 0;
}

// Enters only the root's device and `device`, which are known to be local.
static uint32_t hash_parents(const struct root *root, char *name, dev_t device) {
  uint64_t hash = 1;
  for (char *slash = strchr(name, '/'); slash; slash = strchr(slash + 1, '/')) {
    struct stat status;
    *slash = 0;
    int result = stat_cached(root->local, name, &status);
    *slash = '/';
    if (result < 0 || !S_ISDIR(status.st_mode)) return 0;
    dev_t root_device = __atomic_load_n(&root->local_device, __ATOMIC_RELAXED);
    if (status.st_dev != device && status.st_dev != root_device) return 0;
    hash = mix(mix(hash, status.st_dev), status.st_ino);
  }
  return hash | 1;
}

// Opens a path that has no link and no "..", a component at a time.
static int walk(int root, const char *name, int flags) {
  char copy[PATH_MAX], *path = strcpy(copy, name);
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

static int open_beneath(int root, const char *name, int flags, int rules) {
  struct open_how how = {.flags = flags | O_CLOEXEC, .resolve = RESOLVE_BENEATH | rules};
  return or_errno(syscall(SYS_openat2, root, *name ? name : ".", &how, sizeof how));
}

static int is_undecided(int fd) {
  return fd == -ENOSYS || fd == -EPERM || fd == -EINVAL || fd == -EXDEV || fd == -EAGAIN;
}

// Opens what the kernel has cached on the root's own mount.
static int open_cached(int root, const char *name, int flags) {
  int fd = open_beneath(root, name, flags, RESOLVE_NO_MAGICLINKS | RESOLVE_NO_XDEV | RESOLVE_CACHED);
  // What this root lacks may be in one that has taken its place.
  return is_undecided(fd) || fd == -ENOENT || fd == -ENOTDIR ? -EAGAIN : fd;
}

// Opens a path that was found to be real. It fails if a link has appeared since.
static int open_real(int root, const char *name, int flags) {
  int fd = open_beneath(root, name, flags, RESOLVE_NO_SYMLINKS);
  return is_undecided(fd) ? walk(root, name, flags) : fd;
}

// Returns `fd` if it is a regular file, and otherwise closes it.
static int only_regular(int fd, struct stat *status) {
  if (fd < 0) return fd;
  int error = or_errno(fstat(fd, status));
  if (error == 0 && S_ISREG(status->st_mode)) return fd;
  close(fd);
  return error ? error : S_ISDIR(status->st_mode) ? -EISDIR : -ENXIO;
}

static int open_regular(int (*open_at)(int, const char *, int), int root, const char *name,
                        struct stat *status) {
  // Merely opening a device or a FIFO has effects, so look first through O_PATH.
  int fd = only_regular(open_at(root, name, O_PATH), status);
  if (fd < 0) return fd;
  close(fd);
  return only_regular(open_at(root, name, O_RDONLY | O_NONBLOCK | O_NOCTTY), status);
}

// Clears O_NONBLOCK, and sets what it may of O_NOATIME and O_DIRECT. Returns 1 if O_DIRECT is on.
static int set_flags(int fd, int direct) {
  int flags = (direct ? O_DIRECT : 0) | O_NOATIME;
  while (fcntl(fd, F_SETFL, flags) < 0 && flags != 0) {
    flags &= errno == EPERM && (flags & O_NOATIME) ? ~O_NOATIME : flags & O_DIRECT ? ~O_DIRECT : 0;
  }
  return (flags & O_DIRECT) != 0;
}

// Makes `copy` what `fd` is, for every thread at once.
static void follow(int copy, int fd) {
  struct stat old, new;
  int known = stat_cached(copy, "", &old) == 0 && stat_cached(fd, "", &new) == 0;
  if (!known || old.st_dev != new.st_dev || old.st_ino != new.st_ino) dup3(fd, copy, O_CLOEXEC);
}

// Makes the directory `fd` the root, and writes its real path.
static int set_root(struct root *root, int fd, char *real_path) {
  char link[32];
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  int bytes = or_errno(readlink(link, real_path, PATH_MAX - 1));
  if (bytes > 0) real_path[bytes] = 0;
  if (!*real_path) return -ENOENT;
  struct mount mount;
  struct stat status;
  mount_of_path(real_path, &mount);
  mount_of_fd(fd, &mount);
  int is_local = mount.place == LOCAL && fstat(fd, &status) == 0;
  if (fd != root->held) follow(root->held, fd);
  follow(root->local, is_local ? fd : root->nothing);
  if (is_local) __atomic_store_n(&root->local_device, status.st_dev, __ATOMIC_RELAXED);
  return 0;
}

EXPORT void ps_root_release(struct root *root) {
  if (__atomic_sub_fetch(&root->users, 1, __ATOMIC_ACQ_REL) > 0) return;
  close(root->held);
  close(root->local);
  close(root->nothing);
  free(root);
}

// `paths` is as in `struct root`. Returns NULL and writes the negative errno to `error` on failure.
EXPORT struct root *ps_root_open(const char *paths, int32_t bytes, int32_t *error) {
  char path[PATH_MAX + 2], real_path[PATH_MAX] = "";
  struct root *root = calloc(1, sizeof *root + bytes);
  *error = -ENOMEM;
  if (!root) return NULL;
  memcpy(root->paths, paths, bytes);
  root->users = 1;
  // Through "." the open needs the right to search, as every lookup will.
  snprintf(path, sizeof path, "%s/.", paths);
  *error = root->held = or_errno(open(path, O_PATH | O_DIRECTORY | O_CLOEXEC));
  root->local = root->nothing = -1;
  if (*error >= 0) *error = root->nothing = or_errno(eventfd(0, EFD_CLOEXEC));
  if (*error >= 0) *error = root->local = or_errno(fcntl(root->nothing, F_DUPFD_CLOEXEC, 0));
  if (*error >= 0 && !realpath(paths, real_path)) *error = -errno;
  if (*error >= 0) *error = set_root(root, root->held, real_path);
  if (*error >= 0) return root;
  ps_root_release(root);
  return NULL;
}

// A descriptor that lasts as long as the root, and that no mount can hold up.
EXPORT int32_t ps_root_fd(struct root *root) { return root->nothing; }

struct root *retain_root(const struct record *record) {
  __atomic_add_fetch(&record->root->users, 1, __ATOMIC_RELAXED);
  return record->root;
}

static void describe_opened(struct record *record, int fd, const struct stat *status) {
  int is_near = record->mount.place == LOCAL;
  describe(record, status);
  record->parents = is_near ? hash_parents(record->root, record->name, status->st_dev) : 0;
  record->content = hash_content(status);
  // Not even SIGKILL ends a direct read of FUSE, so a dead mount would keep the process from exiting.
  record->direct = set_flags(fd, !record->mount.is_fuse);
}

// Returns a descriptor for the record's name, which has no ".." in it, and fills in the record.
// Gives -EAGAIN if that takes a thread.
EXPORT int32_t ps_directory_lookup(uint8_t *base, int32_t at) {
  struct record *record = (struct record *)(base + at);
  struct stat status;
  int fd = open_regular(open_cached, record->root->local, record->name, &status);
  if (fd < 0) return fd;
  record->settled = is_settled(&status);
  if (!record->settled) {
    close(fd);
    return -EAGAIN;
  }
  describe_opened(record, fd, &status);
  return fd;
}

// Follows the root to whatever its path names now. If that is nothing, the old one stays.
static int find_root(struct record *record, int place) {
  struct root *root = record->root;
  struct trail *trail = &record->trail;
  if (record->stage == NOT_BEGUN) snprintf(trail->path, PATH_MAX, "%s", root->paths);
  record->stage = FINDING_ROOT;
  int fd = resolve(trail, place, -1, NULL, &record->mount);
  if (fd == -EMOVED) return fd;
  if (fd == 0) fd = open(trail->path, O_PATH | O_DIRECTORY | O_CLOEXEC);
  strcpy(record->real_root, fd < 0 ? "" : trail->path);
  int error = set_root(root, fd < 0 ? root->held : fd, record->real_root);
  if (fd >= 0) close(fd);
  if (error < 0) return error;
  record->stage = FINDING_NAME;
  const char *prefix = strcmp(record->real_root, "/") == 0 ? "" : record->real_root;
  trail->real_bytes = strlen(prefix);
  int bytes = snprintf(trail->path, PATH_MAX, "%s/%s", prefix, record->name);
  return bytes < PATH_MAX ? 0 : -ENAMETOOLONG;
}

static int links_may_lead_to(const struct root *root, const char *path) {
  for (const char *other = root->paths; *(other += strlen(other) + 1);) {
    if (beneath(other, path)) return 1;
  }
  return 0;
}

// Takes over a directory. Returns a memory file with each entry's d_type, name and a NUL.
static int list_entries(int fd, struct stat *status) {
  if (fd < 0) return fd;
  DIR *directory = fstat(fd, status) == 0 ? fdopendir(fd) : NULL;
  int list = directory ? or_errno(memfd_create("listing", MFD_CLOEXEC)) : -errno;
  struct dirent *entry;
  for (int n = 0; list >= 0 && n < MAX_LISTED_ENTRIES && (entry = readdir(directory)); n++) {
    if (dprintf(list, "%c%s%c", '0' + entry->d_type, entry->d_name, 0) < 0) break;
  }
  if (directory) closedir(directory);
  else close(fd);
  return list;
}

static int open_for(enum purpose purpose, int root, const char *name, struct stat *status) {
  if (purpose == TO_READ) return open_regular(open_real, root, name, status);
  if (purpose == TO_DESCRIBE) return only_regular(open_real(root, name, O_PATH), status);
  return list_entries(open_real(root, name, O_RDONLY | O_DIRECTORY), status);
}

static int open_name(struct record *record, int place, enum purpose purpose, struct stat *status) {
  const struct root *root = record->root;
  const char *path = record->trail.path;
  int error = resolve(&record->trail, place, root->held, record->real_root, &record->mount);
  if (error == -EMOVED) return error;
  const char *inside = beneath(record->real_root, path);
  record->outside = !inside;
  // An errno that describes a forbidden place is not passed on.
  if (!inside && !links_may_lead_to(root, path)) return error < 0 ? -ENOENT : -EXDEV;
  if (error < 0) return error;
  if (inside) return open_for(purpose, root->held, inside, status);
  int top = or_errno(open("/", O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (top < 0) return top;
  int fd = open_for(purpose, top, path + 1, status);
  close(top);
  return fd;
}

static void await_settling(struct record *record, int fd, struct stat *status) {
  record->settled = is_settled(status);
  for (int waited_ms = 0; !record->settled && waited_ms < 24; waited_ms++) {
    usleep(1000);
    struct stat before = *status;
    int ticked = is_settled(&before);
    fstat(fd, status);
    record->settled = ticked && nanoseconds(status->st_ctim) == nanoseconds(before.st_ctim);
    if (ticked) break;
  }
}

int32_t look_up(struct record *record, int32_t place, int32_t purpose) {
  struct stat status;
  int fd = record->stage == FINDING_NAME ? 0 : find_root(record, place);
  if (fd == 0) fd = open_name(record, place, purpose, &status);
  if (fd < 0) return fd;
  if (purpose != TO_READ) {
    describe(record, &status);
    return fd;
  }
  // Something may have been mounted since the path was resolved.
  mount_of_fd(fd, &record->mount);
  await_settling(record, fd, &status);
  describe_opened(record, fd, &status);
  return fd;
}

// Fills in the record without opening anything, if the name still leads through the directories
// that gave `parents`, to a file on `device`. An open file pins those in the kernel's cache, so no
// disk is read.
EXPORT int32_t ps_directory_recheck(uint8_t *base, int32_t at, int32_t parents, uint32_t device) {
  struct record *record = (struct record *)(base + at);
  struct stat status;
  if (hash_parents(record->root, record->name, device) != (uint32_t)parents) return -ESTALE;
  int error = stat_cached(record->root->local, record->name, &status);
  if (error == 0) describe(record, &status);
  return error;
}

// Copies the first `bytes` of a listing, or all of a shorter one.
EXPORT int32_t ps_listing_read(int32_t fd, uint8_t *into, int32_t bytes) {
  return or_errno(pread(fd, into, bytes, 0));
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
