// The primitives under the record layer: three AEADs and HMAC. The caller owns keys and nonces.
#include "shim.h"

#include <openssl/core_names.h>
#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <string.h>

#ifdef HAVE_IPSEC_MB
#include <intel-ipsec-mb.h>
#include <pthread.h>
#endif

enum { AES_128_GCM, AES_256_GCM, CHACHA20_POLY1305, ALGORITHMS };
enum { TAG_BYTES = 16 };

// One thread's working state.
struct engine {
  uint8_t *base;
  int vector;
  // A slot holds only the raw key: expanding it costs less than fetching a kilobyte from memory.
  // Each algorithm keeps the expansion of the slot that it used last.
  const uint8_t *loaded[ALGORITHMS];
  EVP_CIPHER_CTX *contexts[ALGORITHMS];
#ifdef HAVE_IPSEC_MB
  // The header aligns this type only where LINUX is defined.
  struct {
    _Alignas(64) struct gcm_key_data data;
  } schedules[ALGORITHMS];
#endif
  EVP_MAC_CTX *sha256, *sha384;
};

#ifdef HAVE_IPSEC_MB
// Only the manager's table of functions is used, so every thread can share it.
static IMB_MGR *manager;

// The library's version 1.3 believes CPUID, even where the kernel has not turned those registers
// on. The compiler's test asks both.
static int runs_here(uint64_t features) {
  return (!(features & IMB_FEATURE_AVX) || __builtin_cpu_supports("avx")) &&
         (!(features & IMB_FEATURE_AVX2) || __builtin_cpu_supports("avx2")) &&
         (!(features & IMB_FEATURE_AVX512F) || __builtin_cpu_supports("avx512f"));
}

static void choose_vector_code(void) {
  // A host in FIPS mode allows only OpenSSL's validated ciphers.
  if (!OPENSSL_init_ssl(OPENSSL_INIT_LOAD_CONFIG, NULL) ||
      EVP_default_properties_is_fips_enabled(NULL)) {
    return;
  }
  if (!__builtin_cpu_supports("aes") || !__builtin_cpu_supports("pclmul") ||
      !__builtin_cpu_supports("sse4.2")) {
    return;
  }
  IMB_MGR *candidate = alloc_mb_mgr(0);
  if (candidate == NULL) return;
  int usable = runs_here(candidate->features);
  if (usable) init_mb_mgr_auto(candidate, NULL);
  if (usable && imb_get_errno(candidate) == 0) manager = candidate;
  else free_mb_mgr(candidate);
}

static int vector_available(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, choose_vector_code);
  return manager != NULL;
}

static const struct gcm_key_data *vector_load(struct engine *engine, int algorithm,
                                              const uint8_t *key) {
  struct gcm_key_data *schedule = &engine->schedules[algorithm].data;
  if (engine->loaded[algorithm] == key) return schedule;
  if (algorithm == AES_128_GCM) IMB_AES128_GCM_PRE(manager, key, schedule);
  else if (algorithm == AES_256_GCM) IMB_AES256_GCM_PRE(manager, key, schedule);
  engine->loaded[algorithm] = key;
  return schedule;
}

static void vector_seal(struct engine *engine, int algorithm, const uint8_t *slot,
                        const uint8_t *nonce, const uint8_t *aad, int aad_bytes, uint8_t *text,
                        int text_bytes, uint8_t *tail, int tail_bytes) {
  const struct gcm_key_data *schedule = vector_load(engine, algorithm, slot);
  uint8_t *tag = tail + tail_bytes;
  if (algorithm == AES_128_GCM) {
    struct gcm_context_data state;
    IMB_AES128_GCM_INIT(manager, schedule, &state, nonce, aad, aad_bytes);
    IMB_AES128_GCM_ENC_UPDATE(manager, schedule, &state, text, text, text_bytes);
    if (tail_bytes) IMB_AES128_GCM_ENC_UPDATE(manager, schedule, &state, tail, tail, tail_bytes);
    IMB_AES128_GCM_ENC_FINALIZE(manager, schedule, &state, tag, TAG_BYTES);
  } else if (algorithm == AES_256_GCM) {
    struct gcm_context_data state;
    IMB_AES256_GCM_INIT(manager, schedule, &state, nonce, aad, aad_bytes);
    IMB_AES256_GCM_ENC_UPDATE(manager, schedule, &state, text, text, text_bytes);
    if (tail_bytes) IMB_AES256_GCM_ENC_UPDATE(manager, schedule, &state, tail, tail, tail_bytes);
    IMB_AES256_GCM_ENC_FINALIZE(manager, schedule, &state, tag, TAG_BYTES);
  } else {
    struct chacha20_poly1305_context_data state;
    IMB_CHACHA20_POLY1305_INIT(manager, slot, &state, nonce, aad, aad_bytes);
    IMB_CHACHA20_POLY1305_ENC_UPDATE(manager, slot, &state, text, text, text_bytes);
    if (tail_bytes) IMB_CHACHA20_POLY1305_ENC_UPDATE(manager, slot, &state, tail, tail, tail_bytes);
    IMB_CHACHA20_POLY1305_ENC_FINALIZE(manager, &state, tag, TAG_BYTES);
  }
}

static int vector_unseal(struct engine *engine, int algorithm, const uint8_t *key,
                         const uint8_t *nonce, const uint8_t *aad, int aad_bytes,
                         const uint8_t *text, int text_bytes, uint8_t *out) {
  uint8_t tag[TAG_BYTES];
  if (algorithm == CHACHA20_POLY1305) {
    struct chacha20_poly1305_context_data state;
    IMB_CHACHA20_POLY1305_INIT(manager, key, &state, nonce, aad, aad_bytes);
    IMB_CHACHA20_POLY1305_DEC_UPDATE(manager, key, &state, out, text, text_bytes);
    IMB_CHACHA20_POLY1305_DEC_FINALIZE(manager, &state, tag, TAG_BYTES);
  } else {
    const struct gcm_key_data *schedule = vector_load(engine, algorithm, key);
    struct gcm_context_data state;
    aes_gcm_enc_dec_t decrypt = algorithm == AES_128_GCM ? manager->gcm128_dec : manager->gcm256_dec;
    decrypt(schedule, &state, out, text, text_bytes, nonce, aad, aad_bytes, tag, TAG_BYTES);
  }
  return CRYPTO_memcmp(tag, text + text_bytes, TAG_BYTES) == 0;
}
#endif

static EVP_CIPHER_CTX *evp_begin(struct engine *engine, int algorithm, const uint8_t *key,
                                 const uint8_t *nonce, const uint8_t *aad, int aad_bytes,
                                 int encrypt) {
  EVP_CIPHER_CTX *context = engine->contexts[algorithm];
  const uint8_t *new_key = engine->loaded[algorithm] == key ? NULL : key;
  int written;
  int ok = context && EVP_CipherInit_ex(context, NULL, NULL, new_key, nonce, encrypt) &&
           EVP_CipherUpdate(context, NULL, &written, aad, aad_bytes);
  engine->loaded[algorithm] = ok ? key : NULL;
  return ok ? context : NULL;
}

static EVP_CIPHER_CTX *new_cipher(const char *name) {
  EVP_CIPHER *cipher = EVP_CIPHER_fetch(NULL, name, NULL);
  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  int ok = cipher && context && EVP_CipherInit_ex(context, cipher, NULL, NULL, NULL, 1);
  EVP_CIPHER_free(cipher);
  if (ok) return context;
  EVP_CIPHER_CTX_free(context);
  return NULL;
}

static EVP_MAC_CTX *new_hmac(char *digest) {
  EVP_MAC *mac = EVP_MAC_fetch(NULL, "HMAC", NULL);
  EVP_MAC_CTX *context = mac ? EVP_MAC_CTX_new(mac) : NULL;
  EVP_MAC_free(mac);
  OSSL_PARAM parameters[] = {OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, digest, 0),
                             OSSL_PARAM_END};
  if (context && EVP_MAC_CTX_set_params(context, parameters)) return context;
  EVP_MAC_CTX_free(context);
  return NULL;
}

EXPORT void ps_aead_close(struct engine *engine) {
  for (int i = 0; i < ALGORITHMS; i++) EVP_CIPHER_CTX_free(engine->contexts[i]);
  EVP_MAC_CTX_free(engine->sha256);
  EVP_MAC_CTX_free(engine->sha384);
  explicit_bzero(engine, sizeof *engine);
  free(engine);
}

// Whether this build, this CPU and this host's policy can use libipsec-mb.
EXPORT int32_t ps_aead_has_vector(void) {
#ifdef HAVE_IPSEC_MB
  return vector_available();
#else
  return 0;
#endif
}

EXPORT struct engine *ps_aead_open(uint8_t *base, int32_t vector) {
  struct engine *engine = aligned_alloc(_Alignof(struct engine), sizeof *engine);
  if (engine == NULL) return NULL;
  *engine = (struct engine){.base = base, .vector = vector && ps_aead_has_vector()};
  // OpenSSL negotiates no cipher that it lacks, as it lacks ChaCha20 in FIPS mode.
  engine->contexts[AES_128_GCM] = new_cipher("AES-128-GCM");
  engine->contexts[AES_256_GCM] = new_cipher("AES-256-GCM");
  engine->contexts[CHACHA20_POLY1305] = new_cipher("ChaCha20-Poly1305");
  ERR_clear_error();
  if ((engine->sha256 = new_hmac("SHA256")) && (engine->sha384 = new_hmac("SHA384"))) return engine;
  ps_aead_close(engine);
  return NULL;
}

// Drops the engine's copy of a slot's key. Due before the slot changes.
EXPORT void ps_aead_forget(struct engine *engine, int32_t algorithm, uint8_t *keys, int32_t slot) {
  static const uint8_t zeros[32];
  if (engine->loaded[algorithm] != keys + slot) return;
  engine->loaded[algorithm] = NULL;
#ifdef HAVE_IPSEC_MB
  explicit_bzero(&engine->schedules[algorithm], sizeof engine->schedules[algorithm]);
#endif
  EVP_CIPHER_CTX *context = engine->contexts[algorithm];
  if (context) EVP_CipherInit_ex(context, NULL, NULL, zeros, zeros, 1);
}

// Encrypts `text` and then `tail` in place as one message, and writes the tag after the tail.
// Returns 1, or 0 on failure.
EXPORT int32_t ps_aead_seal(struct engine *engine, int32_t algorithm, uint8_t *keys, int32_t slot,
                            int32_t nonce, int32_t aad, int32_t aad_bytes, int32_t text,
                            int32_t text_bytes, int32_t tail, int32_t tail_bytes) {
  uint8_t *base = engine->base;
#ifdef HAVE_IPSEC_MB
  if (engine->vector) {
    vector_seal(engine, algorithm, keys + slot, base + nonce, base + aad, aad_bytes, base + text,
                text_bytes, base + tail, tail_bytes);
    return 1;
  }
#endif
  EVP_CIPHER_CTX *context =
      evp_begin(engine, algorithm, keys + slot, base + nonce, base + aad, aad_bytes, 1);
  uint8_t *tag = base + tail + tail_bytes;
  int written;
  return context && EVP_CipherUpdate(context, base + text, &written, base + text, text_bytes) &&
         EVP_CipherUpdate(context, base + tail, &written, base + tail, tail_bytes) &&
         EVP_CipherFinal_ex(context, tag, &written) &&
         EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG_BYTES, tag) > 0;
}

// Decrypts `text`, which its tag follows, to `out`: the same place or one apart from it. Returns
// whether the tag is right.
EXPORT int32_t ps_aead_unseal(struct engine *engine, int32_t algorithm, uint8_t *keys, int32_t slot,
                              int32_t nonce, int32_t aad, int32_t aad_bytes, int32_t text,
                              int32_t text_bytes, int32_t out) {
  uint8_t *base = engine->base;
#ifdef HAVE_IPSEC_MB
  if (engine->vector) {
    return vector_unseal(engine, algorithm, keys + slot, base + nonce, base + aad, aad_bytes,
                         base + text, text_bytes, base + out);
  }
#endif
  EVP_CIPHER_CTX *context =
      evp_begin(engine, algorithm, keys + slot, base + nonce, base + aad, aad_bytes, 0);
  uint8_t *tag = base + text + text_bytes;
  int written;
  return context && EVP_CipherUpdate(context, base + out, &written, base + text, text_bytes) &&
         EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_BYTES, tag) > 0 &&
         EVP_CipherFinal_ex(context, base + out + text_bytes, &written) > 0;
}

// HMAC with SHA-256 or SHA-384, as `hash_bytes` says. Returns 1, or 0 on failure.
EXPORT int32_t ps_hmac(struct engine *engine, int32_t hash_bytes, const uint8_t *key,
                       int32_t key_bytes, const uint8_t *data, int32_t data_bytes, uint8_t *out) {
  // A copy is wiped when it is freed, so no secret stays behind in the engine.
  EVP_MAC_CTX *context = EVP_MAC_CTX_dup(hash_bytes == 32 ? engine->sha256 : engine->sha384);
  size_t written;
  int ok = context && EVP_MAC_init(context, key, key_bytes, NULL) &&
           EVP_MAC_update(context, data, data_bytes) &&
           EVP_MAC_final(context, out, &written, hash_bytes);
  EVP_MAC_CTX_free(context);
  return ok;
}
