// Exits with 0 if the shim's OpenSSL still works once every other exit handler has run.
#include <dlfcn.h>
#include <stdlib.h>
#include <unistd.h>

static void *(*open_engine)(void *base, int vector);

static void last_handler(void) { _exit(open_engine(NULL, 0) == NULL); }

int main(int count, char **words) {
  atexit(last_handler);
  void *shim = count == 2 ? dlopen(words[1], RTLD_NOW) : NULL;
  open_engine = shim ? dlsym(shim, "ps_aead_open") : NULL;
  if (open_engine == NULL || open_engine(NULL, 0) == NULL) _exit(2);
  return 3;
}
