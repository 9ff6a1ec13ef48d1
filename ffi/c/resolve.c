// realpath(3) in steps. The table of mounts is asked before each, so that no thread enters a remote
// file system that is not its own, whatever links lead there.
#include "directory.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define MAX_LINKS 40  // As in the kernel.

// Replaces the path's bytes from `from` to `to` by `text`.
static int replace(struct trail *trail, size_t from, size_t to, const char *text, size_t bytes) {
  size_t rest = strlen(trail->path + to) + 1;
  if (from + bytes + rest > sizeof trail->path) return -ENAMETOOLONG;
  memmove(trail->path + from + bytes, trail->path + to, rest);
  memcpy(trail->path + from, text, bytes);
  return 0;
}

// Reads the link at a real path. Gives -EINVAL for anything else that exists.
static int read_link(const char *path, int root, const char *root_path, char *target) {
  const char *inside = root_path ? beneath(root_path, path) : NULL;
  if (inside && !*inside) return -EINVAL;
  return or_errno(readlinkat(inside ? root : AT_FDCWD, inside ? inside : path, target, PATH_MAX));
}

int resolve(struct trail *trail, int place, int root, const char *root_path, struct mount *mount) {
  char *path = trail->path, step[PATH_MAX], target[PATH_MAX + 1];
  // The real part is empty for "/". A slash or the end follows it, and a last slash is kept.
  while (path[trail->real_bytes] && path[trail->real_bytes + 1]) {
    size_t start = trail->real_bytes, end = strchrnul(path + start + 1, '/') - path;
    size_t length = end - start - 1;
    if (length <= 2 && strncmp(path + start + 1, "..", length) == 0) {
      if (length == 2 && start > 0) start = (char *)memrchr(path, '/', start) - path;
      replace(trail, start, end, "/", !path[end]);
      trail->real_bytes = start;
      continue;
    }
    snprintf(step, sizeof step, "%.*s", (int)end, path);
    mount_of_path(step, mount);
    if (mount->place != LOCAL && mount->place != place) return -EMOVED;
    int bytes = read_link(step, root, root_path, target + 1);
    if (bytes == -EINVAL) {
      trail->real_bytes = end;
      continue;
    }
    if (bytes < 0) return bytes;
    if (bytes == 0) return -ENOENT;
    if (++trail->links > MAX_LINKS) return -ELOOP;
    if (target[1] == '/') trail->real_bytes = 0;
    target[0] = '/';
    int error = replace(trail, trail->real_bytes, end, target, bytes + 1);
    if (error < 0) return error;
  }
  mount_of_path(path, mount);
  return mount->place != LOCAL && mount->place != place ? -EMOVED : 0;
}
