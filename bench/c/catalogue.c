// Writes a catalogue, or moves one into or out of the page cache.
//
//     catalogue action=write|load|evict directory=DIR chunks=N chunk_bytes=N long_bytes=N
//     catalogue action=write|load|evict directory=DIR chunks=0 ... [first=N stride=N count=N]...
//
// Each group in the second form is a run of segments. Files that are whole are not written again.
#include <fcntl.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common.h"

static uint64_t block[128 * 1024];
static bool wrote;

static void write_file(int fd, uint32_t file, size_t bytes) {
  for (size_t offset = 0; offset < bytes;) {
    size_t length = bytes - offset < sizeof block ? bytes - offset : sizeof block;
    for (size_t i = 0; i < (length + 7) / 8; i++) block[i] = content_word(file, offset / 8 + i);
    if ((size_t)must(write(fd, block, length), "write a file") < length) {
      errno = ENOSPC;
      must(-1, "write a file");
    }
    offset += length;
  }
}

static bool is_cached(int fd, size_t bytes) {
  size_t pages = (bytes - 1) / getpagesize() + 1, cached = 0;
  unsigned char *present = allocate(pages);
  void *mapping = mmap(NULL, bytes, PROT_READ, MAP_SHARED, fd, 0);
  must(mincore(mapping, bytes, present), "look into the page cache");
  while (cached < pages && present[cached] & 1) cached++;
  munmap(mapping, bytes);
  free(present);
  return cached == pages;
}

static void load_file(int fd, size_t bytes) {
  if (is_cached(fd, bytes)) return;
  while (must(read(fd, block, sizeof block), "read a file") > 0) continue;
}

static void visit(const char *action, uint32_t file, size_t bytes) {
  char name[32];
  file_name(name, file);
  int writing = strcmp(action, "write") == 0;
  struct stat found;
  if (writing && stat(name, &found) == 0 && (size_t)found.st_size == bytes) return;
  int fd = must(open(name, writing ? O_WRONLY | O_CREAT | O_TRUNC : O_RDONLY, 0644), "open a file");
  wrote |= writing;
  if (writing) write_file(fd, file, bytes);
  else if (strcmp(action, "evict") == 0) posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
  else load_file(fd, bytes);
  close(fd);
}

int main(int argc, char **argv) {
  (void)argc;
  const char *action = text_argument(argv, "action");
  uint32_t chunks = number_argument(argv, "chunks");
  size_t chunk_bytes = number_argument(argv, "chunk_bytes");
  must(chdir(text_argument(argv, "directory")), "enter the directory");
  for (uint32_t file = 0; file < chunks; file++) visit(action, file, chunk_bytes);
  visit(action, GREETING_FILE, GREETING_BYTES);
  if (chunks > 0) visit(action, LONG_FILE, number_argument(argv, "long_bytes"));
  for (char **run = argv; (run = next_group(run, "first"));) {
    uint32_t file = group_number(run), stride = number_argument(run, "stride");
    for (int left = number_argument(run, "count"); left > 0; left--, file += stride) {
      visit(action, file, segment_bytes(file));
    }
  }
  // Dirty pages cannot be evicted, and writing them back would disturb the first run.
  if (wrote) must(syncfs(open(".", O_RDONLY)), "flush the catalogue");
}
