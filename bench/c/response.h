// Reads one HTTP/1.1 response, and compares it with the catalogue.
#pragma once

#include <stdbool.h>

#include "common.h"

#define MAX_HEAD_BYTES 1024

static const char WRONG_BYTES[] = "wrong bytes in a body";

typedef struct {
  uint32_t file;
  bool checking, has_head;
  size_t body_bytes, body_read, head_read;
  char head[MAX_HEAD_BYTES];
} Response;

// Readies a response, and writes the request for it. Gives the request's length.
static inline int expect_response(Response *response, uint32_t file, size_t bytes, bool checking,
                                  char request[static 128]) {
  char name[32];
  file_name(name, file);
  *response = (Response){.file = file, .body_bytes = bytes, .checking = checking};
  return sprintf(request, "GET /%s HTTP/1.1\r\nHost: bench.test\r\n\r\n", name);
}

static inline bool is_complete(const Response *response) {
  return response->has_head && response->body_read == response->body_bytes;
}

static inline bool content_matches(uint32_t file, size_t offset, const char *data, size_t length) {
  uint64_t words[512];
  while (length > 0) {
    size_t skip = offset % 8, count = sizeof words - skip < length ? sizeof words - skip : length;
    for (size_t i = 0; i < (skip + count + 7) / 8; i++) words[i] = content_word(file, offset / 8 + i);
    if (memcmp(data, (char *)words + skip, count)) return false;
    data += count, offset += count, length -= count;
  }
  return true;
}

static inline const char *read_body(Response *response, const char *data, size_t length) {
  if (length > response->body_bytes - response->body_read) return "bytes after the body";
  if (response->checking && !content_matches(response->file, response->body_read, data, length)) {
    return WRONG_BYTES;
  }
  response->body_read += length;
  return NULL;
}

// Takes the next bytes. Gives what is wrong with them, or NULL.
static inline const char *read_response(Response *response, const char *data, size_t length) {
  if (response->has_head) return read_body(response, data, length);
  size_t before = response->head_read, room = MAX_HEAD_BYTES - before;
  size_t copied = length < room ? length : room;
  memcpy(response->head + before, data, copied);
  response->head_read += copied;
  char *end = memmem(response->head, response->head_read, "\r\n\r\n", 4);
  if (!end) return response->head_read == MAX_HEAD_BYTES ? "a response head is too long" : NULL;
  *end = 0;
  if (strncmp(response->head, "HTTP/1.1 200", 12) != 0) return "a status other than 200";
  const char *field = strcasestr(response->head, "\ncontent-length:");
  if (!field || strtoull(field + 16, NULL, 10) != response->body_bytes) return "a wrong length";
  response->has_head = true;
  size_t used = end + 4 - response->head - before;
  return read_body(response, data + used, length - used);
}
