// What TypeScript asks of a ring or of the threads, and what it hears back. storage/queue/driver.ts
// writes and reads the same layouts.
#pragma once

#include "shim.h"

enum operation {
  OP_READ,
  OP_WRITE,
  OP_FLUSH,
  OP_NVME,
  OP_WATCH,
  OP_LOOKUP,
  OP_CLOSE,
  OP_SLEEP,
  OP_REMOTE_READ,
};

// The bits of OP_REMOTE_READ's result.
enum { READ_SHORT = 1, READ_REWRITTEN = 2 };

struct command {
  int32_t operation, tag, fd;
  int32_t lane;  // Commands of one lane share threads, and cannot hold up another lane's.
  int32_t buffer;
  int32_t length;  // Bytes; for OP_SLEEP, milliseconds; for OP_LOOKUP, its purpose.
  double offset;
  uint32_t nvme_opcode, nvme_namespace, nvme_dword10, nvme_dword11, nvme_dword12;
  int32_t nvme_registered;  // The buffer may be named as a registered one.
  int32_t subject;          // For OP_LOOKUP, the lane's place; for OP_REMOTE_READ, the file's content.
  int32_t ends_file;        // An OP_REMOTE_READ reaches the end of its file.
  int32_t patience_ms;      // If above 0, the command may be given up after this long.
};
_Static_assert(sizeof(struct command) == 72, "COMMAND_BYTES");

struct completion {
  int32_t tag, result;
};

// What the threads need of directory.c.
struct record;
struct root;
extern const int32_t record_bytes;
// As `ps_directory_lookup`, but it may wait for local disks and for `place`.
int32_t look_up(struct record *record, int32_t place, int32_t purpose);
struct root *retain_root(const struct record *record);
EXPORT void ps_root_release(struct root *root);
EXPORT int32_t ps_file_rewritten(int32_t fd, int32_t content);
