// What the benchmark's C tools share: time, failure, arguments and the catalogue's content.
#pragma once

#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define NS_PER_SECOND 1000000000LL
#define NS_PER_MS 1000000LL

static inline int64_t now_ns(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * NS_PER_SECOND + time.tv_nsec;
}

static inline struct timespec duration_of(int64_t ns) {
  if (ns < 0) ns = 0;
  return (struct timespec){ns / NS_PER_SECOND, ns % NS_PER_SECOND};
}

static inline int64_t round_up(int64_t ns, int64_t step_ns) {
  return (ns + step_ns - 1) / step_ns * step_ns;
}

// Gives back a system call's result, or exits with its error.
static inline long must(long result, const char *what) {
  if (result >= 0) return result;
  fprintf(stderr, "%s: cannot %s: %s\n", program_invocation_short_name, what, strerror(errno));
  exit(1);
}

static inline void *allocate(size_t bytes) {
  void *memory = calloc(1, bytes);
  must(memory ? 0 : -1, "allocate memory");
  return memory;
}

// Arguments are written NAME=VALUE. The TypeScript that starts a tool passes every one.
static inline const char *text_argument(char **argv, const char *name) {
  size_t length = strlen(name);
  for (argv++; *argv; argv++) {
    if (strncmp(*argv, name, length) == 0 && (*argv)[length] == '=') return *argv + length + 1;
  }
  fprintf(stderr, "%s: %s=VALUE is missing\n", program_invocation_short_name, name);
  exit(2);
}

static inline double number_argument(char **argv, const char *name) {
  return atof(text_argument(argv, name));
}

// Arguments may come in groups, each of which starts with NAME=NUMBER. This finds the next group, or
// gives NULL. Its result serves as the `argv` for that group's other arguments.
static inline char **next_group(char **argv, const char *name) {
  size_t length = strlen(name);
  for (argv++; *argv; argv++) {
    if (strncmp(*argv, name, length) == 0 && (*argv)[length] == '=') return argv;
  }
  return NULL;
}

static inline double group_number(char **group) {
  return atof(strchr(*group, '=') + 1);
}

static inline uint64_t mix(uint64_t x) {
  x = (x ^ (x >> 32)) * 0xd6e8feb86659fd93;
  x = (x ^ (x >> 32)) * 0xd6e8feb86659fd93;
  return x ^ (x >> 32);
}

// From 0 up to, but not including, 1.
static inline double random_fraction(uint64_t *state) {
  return (mix(*state += 0x9e3779b97f4a7c15) >> 11) * 0x1p-53;
}

// A file's bytes follow from its number, so a client checks a body without touching the file (which
// would put it in the page cache). Files are under 4 GiB.
static inline uint64_t content_word(uint32_t file, uint64_t index) {
  return mix(((uint64_t)file + 1) << 32 | index);
}

// Files 0 to N-1 are the chunks. These two have names of their own.
#define GREETING_FILE 0x7ffffffe
#define LONG_FILE 0x7fffffff
#define GREETING_BYTES 64

// A segment's number is MSNNNNN in decimal: its stream's megabits a second, its seconds, and a
// serial number. Its size is within a fifth of what those imply, as an encoder's are.
static inline size_t segment_bytes(uint32_t file) {
  uint64_t state = file;
  return file / 1000000 * (file / 100000 % 10) * 125000 * (0.8 + 0.4 * random_fraction(&state));
}

static inline void file_name(char name[static 32], uint32_t file) {
  if (file == GREETING_FILE) strcpy(name, "init.m4s");
  else if (file == LONG_FILE) strcpy(name, "long.m4s");
  else sprintf(name, "%05u.m4s", file);
}
