// What directory.c, resolve.c and mounts.c share.
//
// A "place" is 0 for every local file system, and otherwise the device number of a remote one: one
// that may wait for a network or another process. Only a place's own threads may touch it.
#pragma once

#include "shim.h"

#include <limits.h>

enum { LOCAL = 0, UNKNOWN_PLACE = -1 };

struct mount {
  int32_t place;
  int32_t is_fuse;
  char point[256];  // For the log, and cut short if need be.
};

// The mount of an absolute path without links. Neither call touches the file system.
void mount_of_path(const char *path, struct mount *mount);
// Leaves `mount` as it is if the kernel does not say.
void mount_of_fd(int fd, struct mount *mount);

// What follows `directory` in `path`, or NULL if `path` is not in it. Both are real paths.
const char *beneath(const char *directory, const char *path);

// A path on its way to being real. It can be carried on by another thread.
struct trail {
  int32_t links;       // How many have been followed.
  int32_t real_bytes;  // This much of `path` has no link, "." or "..".
  char path[PATH_MAX];
};

// The errno with which a lookup asks to be carried on by the threads of another place.
#define EMOVED EREMCHG

// Makes the trail's path real, touching no remote place but `place`. If it has to enter another, it
// describes that in `mount` and gives -EMOVED. Whatever is in `root_path` is reached from `root`.
int resolve(struct trail *trail, int place, int root, const char *root_path, struct mount *mount);
