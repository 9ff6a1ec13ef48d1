// The kernel's table of mounts, read again whenever it has changed.
#include "directory.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>

// Every other type counts as remote, which costs a wrongly judged one only some speed.
static const char LOCAL_TYPES[] =
    " bcachefs btrfs cramfs devtmpfs erofs exfat ext2 ext3 ext4 f2fs hfs hfsplus iso9660 jffs2 jfs"
    " msdos nilfs2 ntfs ntfs3 overlay proc ramfs reiserfs rootfs squashfs sysfs tmpfs ubifs udf"
    " vfat xfs zfs ";

struct entry {
  int id, parent, place;
  int is_top;  // Its parent is out of this process's sight.
  char type[64];
  char *point;
};

// The lock guards the rest. Nothing that a worker calls takes it.
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static FILE *table;
static struct entry *entries;
static int entry_count, entry_room, is_whole;

const char *beneath(const char *directory, const char *path) {
  size_t length = strcmp(directory, "/") == 0 ? 0 : strlen(directory);
  if (strncmp(path, directory, length) != 0 || (path[length] && path[length] != '/')) return NULL;
  return path + length + (path[length] == '/');
}

// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
static void unescape(char *text) {
  char *to = text;
  for (; *text; text++) {
    int escaped = text[0] == '\\' && text[1] && text[2] && text[3];
    *to++ = escaped ? (text[1] & 3) << 6 | (text[2] & 7) << 3 | (text[3] & 7) : *text;
    if (escaped) text += 3;
  }
  *to = 0;
}

// Takes a line as proc_pid_mountinfo(5) lays it out. Returns 0 if it cannot.
static int add_entry(const char *line) {
  if (entry_count == entry_room) {
    struct entry *more = realloc(entries, (2 * entry_room + 64) * sizeof *entries);
    if (!more) return 0;
    entries = more;
    entry_room = 2 * entry_room + 64;
  }
  struct entry *entry = &entries[entry_count];
  unsigned major, minor;
  const char *rest = strstr(line, " - ");
  if (!rest || sscanf(rest, " - %63s", entry->type) != 1 ||
      sscanf(line, "%d %d %u:%u %*s %ms", &entry->id, &entry->parent, &major, &minor,
             &entry->point) != 5) {
    return 0;
  }
  unescape(entry->point);
  char word[sizeof entry->type + 2];
  snprintf(word, sizeof word, " %s ", entry->type);
  entry->place = strstr(LOCAL_TYPES, word) ? LOCAL : (int)(major << 20 | minor);
  entry_count++;
  return 1;
}

// In a chroot, the table lacks the mount that holds "/". This makes a line for it if it is local.
static void describe_top(char *line, size_t room) {
#ifdef STATX_MNT_ID
  struct statx status;
  struct statfs system;
  if (statx(AT_FDCWD, "/", AT_STATX_DONT_SYNC, STATX_MNT_ID, &status) < 0) return;
  if (!(status.stx_mask & STATX_MNT_ID) || (status.stx_attributes & STATX_ATTR_MOUNT_ROOT)) return;
  if (statfs("/", &system) < 0) return;
  uint32_t type = system.f_type;
  if (type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC ||
      type == TMPFS_MAGIC || type == OVERLAYFS_SUPER_MAGIC) {
    snprintf(line, room, "%d -1 0:0 / / - rootfs", (int)status.stx_mnt_id);
  }
#else
  (void)line, (void)room;
#endif
}

static void refresh(void) {
  static char top[64];
  if (!table) describe_top(top, sizeof top);
  if (!table && !(table = fopen("/proc/self/mountinfo", "re"))) return;
  struct pollfd change = {fileno(table), POLLPRI, 0};
  if (poll(&change, 1, 0) == 0 && is_whole) return;
  while (entry_count > 0) free(entries[--entry_count].point);
  rewind(table);
  char *line = NULL;
  size_t line_bytes = 0;
  is_whole = !*top || add_entry(top);
  while (getline(&line, &line_bytes, table) > 0) is_whole &= add_entry(line);
  is_whole &= !ferror(table);
  free(line);
  for (struct entry *entry = entries; entry < entries + entry_count; entry++) {
    entry->is_top = 1;
    for (int i = 0; i < entry_count && entry->is_top; i++) {
      entry->is_top = entries[i].id != entry->parent || &entries[i] == entry;
    }
  }
}

// Descends as the kernel does, so a mount that a later one has covered is passed by.
static const struct entry *find(const char *path) {
  const struct entry *found = NULL;
  for (int depth = 0; depth < entry_count; depth++) {
    const struct entry *next = NULL;
    for (const struct entry *entry = entries; entry < entries + entry_count; entry++) {
      int is_child = found ? entry->parent == found->id && entry != found : entry->is_top;
      if (!is_child || !beneath(entry->point, path)) continue;
      if (!next || strlen(entry->point) < strlen(next->point)) next = entry;
    }
    if (!next) break;
    found = next;
  }
  return found;
}

static void describe(const struct entry *entry, struct mount *mount) {
  mount->place = entry ? entry->place : UNKNOWN_PLACE;
  mount->is_fuse = entry && strncmp(entry->type, "fuse", 4) == 0;
  snprintf(mount->point, sizeof mount->point, "%s", entry ? entry->point : "/");
}

void mount_of_path(const char *path, struct mount *mount) {
  pthread_mutex_lock(&lock);
  refresh();
  describe(find(path), mount);
  pthread_mutex_unlock(&lock);
}

void mount_of_fd(int fd, struct mount *mount) {
#ifdef STATX_MNT_ID
  struct statx status;
  if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_MNT_ID, &status) < 0) return;
  if (!(status.stx_mask & STATX_MNT_ID)) return;
  pthread_mutex_lock(&lock);
  refresh();
  const struct entry *found = NULL;
  for (int i = 0; i < entry_count; i++) {
    if ((uint64_t)entries[i].id == status.stx_mnt_id) found = &entries[i];
  }
  describe(found, mount);
  pthread_mutex_unlock(&lock);
#else
  (void)fd, (void)mount;
#endif
}

// Writes the type and the path of each remote mount that holds the real path `root` or is beneath
// it, each ended by a NUL, as far as they fit. Returns the bytes written.
EXPORT int32_t ps_remote_mounts(const char *root, char *into, int32_t room) {
  int32_t used = 0;
  pthread_mutex_lock(&lock);
  refresh();
  for (const struct entry *entry = entries; entry < entries + entry_count; entry++) {
    if (entry->place == LOCAL) continue;
    if (entry != find(beneath(root, entry->point) ? entry->point : root)) continue;
    int bytes = snprintf(into + used, room - used, "%s%c%s", entry->type, 0, entry->point) + 1;
    if (bytes > room - used) break;
    used += bytes;
  }
  pthread_mutex_unlock(&lock);
  return used;
}
