// Prints the cipher library that the shim chooses on this CPU.
#include <dlfcn.h>
#include <stdio.h>

int main(int count, char **words) {
  void *shim = count == 2 ? dlopen(words[1], RTLD_NOW) : NULL;
  int (*has_vector)(void) = shim ? dlsym(shim, "ps_aead_has_vector") : NULL;
  if (has_vector == NULL) return 2;
  puts(has_vector() ? "ipsec-mb" : "openssl");
  return 0;
}
