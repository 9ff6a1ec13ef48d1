// OpenSSL's memory. It frees a connection with the traffic secrets still in it, so it is given an
// allocator that wipes every block. The shim is linked never to unload, since OpenSSL keeps these.
#include "shim.h"

#include <malloc.h>
#include <openssl/crypto.h>
#include <stdlib.h>
#include <string.h>

static int wiping;

static void *plain_malloc(size_t bytes, const char *file, int line) {
  (void)file, (void)line;
  return malloc(bytes);
}

static void wiping_free(void *block, const char *file, int line) {
  (void)file, (void)line;
  if (block == NULL) return;
  explicit_bzero(block, malloc_usable_size(block));
  free(block);
}

// The C library's own would leave a copy behind where it moves a block.
static void *wiping_realloc(void *block, size_t bytes, const char *file, int line) {
  void *moved = bytes > 0 ? malloc(bytes) : NULL;
  if (block == NULL || (moved == NULL && bytes > 0)) return moved;
  size_t held = malloc_usable_size(block);
  if (moved) memcpy(moved, block, held < bytes ? held : bytes);
  wiping_free(block, file, line);
  return moved;
}

__attribute__((constructor)) static void start_openssl(void) {
  // OpenSSL refuses once it has allocated, but would let another's allocator be replaced in use.
  CRYPTO_malloc_fn present;
  CRYPTO_get_mem_functions(&present, NULL, NULL);
  wiping = present == CRYPTO_malloc &&
           CRYPTO_set_mem_functions(plain_malloc, wiping_realloc, wiping_free);
  // OpenSSL would free its locks at exit, under threads that are still running or just ending.
  OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, NULL);
}

// Whether OpenSSL took the allocator. It does not if the process used it before loading the shim.
EXPORT int32_t ps_tls_wipes_memory(void) { return wiping; }
