// What TypeScript asks of a ring or of the threads, and what it hears back. storage/queue/driver.ts
// writes and reads the same layouts.
#pragma once

#include "shim.h"

enum operation { OP_READ, OP_WRITE, OP_FLUSH, OP_NVME, OP_WATCH, OP_LOOKUP, OP_CLOSE, OP_SLEEP };

struct command {
  int32_t operation, tag, fd;
  int32_t lane;  // Commands of one lane share threads, and cannot hold up another lane's.
  int32_t buffer;
  int32_t length;  // Bytes; for OP_SLEEP, milliseconds; for OP_LOOKUP, its flags.
  double offset;
  uint32_t nvme_opcode, nvme_namespace, nvme_dword10, nvme_dword11, nvme_dword12;
  int32_t nvme_registered;  // The buffer may be named as a registered one.
};
_Static_assert(sizeof(struct command) == 56, "COMMAND_BYTES");

struct completion {
  int32_t tag, result;
};

int32_t ps_directory_lookup(uint8_t *base, int32_t root, int32_t record, int32_t flags);
