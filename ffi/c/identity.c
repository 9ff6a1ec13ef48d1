// Which file a path names. An O_PATH descriptor needs no right to read and has no effect on a
// device or a pipe, and while it is open no other file can be given the same inode.
#include "shim.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

// Returns a descriptor for a regular file, and writes four words: its device, the halves of its
// inode, and the magic number of its file system.
EXPORT int32_t ps_identity_pin(const char *path, uint32_t *words) {
  int fd = or_errno(open(path, O_PATH | O_CLOEXEC));
  if (fd < 0) return fd;
  struct stat status;
  struct statfs file_system;
  if (fstat(fd, &status) < 0 || !S_ISREG(status.st_mode)) {
    close(fd);
    return -ENXIO;
  }
  words[0] = status.st_dev;
  words[1] = status.st_ino;
  words[2] = (uint64_t)status.st_ino >> 32;
  words[3] = fstatfs(fd, &file_system) < 0 ? 0 : file_system.f_type;
  return fd;
}

EXPORT void ps_identity_unpin(int32_t fd) { close(fd); }

// Whether a pinned file has lost its last name.
EXPORT int32_t ps_identity_is_deleted(int32_t fd) {
  struct stat status;
  return fstat(fd, &status) < 0 ? errno == ESTALE || errno == ENOENT : status.st_nlink == 0;
}

// Writes the first three of those words, or zeros if the path names nothing.
EXPORT void ps_identity_of(const char *path, uint32_t *words) {
  struct stat status;
  if (stat(path, &status) < 0) status = (struct stat){0};
  words[0] = status.st_dev;
  words[1] = status.st_ino;
  words[2] = (uint64_t)status.st_ino >> 32;
}
