// OpenSSL's handshake over memory BIOs, and the certificates that it presents.
#include "shim.h"

#include <arpa/inet.h>
#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/rand.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <string.h>
#include <time.h>

enum { MAX_TICKET_KEYS = 24, KEY_LOG_BYTES = 1024 };

struct ticket_key {
  uint8_t name[16], cipher_key[32], mac_key[32];
};

struct context {
  SSL_CTX *ssl;
  EVP_CIPHER *ticket_cipher;
  // The first key makes tickets, and all of them open tickets.
  struct ticket_key ticket_keys[MAX_TICKET_KEYS];
  int ticket_key_count;
  uint8_t protocols[64];
  int protocols_bytes;
};

struct credential {
  EVP_PKEY *key;
  X509 *leaf;
  STACK_OF(X509) *chain;
};

// What a handshake agreed. `crypto/openssl.ts` reads this layout.
struct outcome {
  int32_t suite, resumed, fragment_code, key_log_bytes;
  uint8_t client_random[32], server_random[32];
  // The key log is the only way in which OpenSSL gives out TLS 1.3's traffic secrets.
  char key_log[KEY_LOG_BYTES];
};

// The reason for this thread's latest failure in OpenSSL, which it then forgets.
EXPORT const char *ps_tls_error(void) {
  const char *reason = ERR_reason_error_string(ERR_peek_last_error());
  ERR_clear_error();
  return reason ? reason : "unknown error";
}

EXPORT void ps_tls_credential_close(struct credential *credential) {
  EVP_PKEY_free(credential->key);
  X509_free(credential->leaf);
  sk_X509_pop_free(credential->chain, X509_free);
  OPENSSL_free(credential);
}

// Takes a private key in DER. Returns NULL if it is none.
EXPORT struct credential *ps_tls_credential_open(const uint8_t *der, int32_t bytes) {
  struct credential *credential = OPENSSL_zalloc(sizeof *credential);
  if (credential == NULL) return NULL;
  credential->key = d2i_AutoPrivateKey(NULL, &der, bytes);
  credential->chain = sk_X509_new_null();
  if (credential->key && credential->chain) return credential;
  ps_tls_credential_close(credential);
  return NULL;
}

// Adds a certificate in DER, the leaf first. Returns -1 if it is none, else whether the key is its.
EXPORT int32_t ps_tls_credential_add(struct credential *credential, const uint8_t *der,
                                     int32_t bytes) {
  X509 *certificate = d2i_X509(NULL, &der, bytes);
  if (certificate == NULL) return -1;
  if (credential->leaf == NULL) {
    credential->leaf = certificate;
  } else if (!sk_X509_push(credential->chain, certificate)) {
    X509_free(certificate);
    return -1;
  }
  int matches = X509_check_private_key(certificate, credential->key) == 1;
  ERR_clear_error();
  return matches;
}

// "RSA", "EC", "ED25519" and so on.
EXPORT const char *ps_tls_credential_key_type(struct credential *credential) {
  const char *name = EVP_PKEY_get0_type_name(credential->key);
  return name ? name : "unknown";
}

// Writes the name of an EC key's curve, and returns its length.
EXPORT int32_t ps_tls_credential_curve(struct credential *credential, char *out, int32_t capacity) {
  size_t bytes;
  return EVP_PKEY_get_group_name(credential->key, out, capacity, &bytes) ? (int32_t)bytes : 0;
}

// The leaf is at index 0.
static X509 *certificate_at(struct credential *credential, int index) {
  return index == 0 ? credential->leaf : sk_X509_value(credential->chain, index - 1);
}

// A certificate's last valid moment, in seconds since 1970.
EXPORT double ps_tls_credential_expiry(struct credential *credential, int32_t index) {
  struct tm expiry;
  const ASN1_TIME *time = X509_get0_notAfter(certificate_at(credential, index));
  return ASN1_TIME_to_tm(time, &expiry) ? timegm(&expiry) : 0;
}

// Whether the certificate at `issuer` signed the one at `index`.
EXPORT int32_t ps_tls_credential_signed(struct credential *credential, int32_t index,
                                        int32_t issuer) {
  X509 *child = certificate_at(credential, index), *parent = certificate_at(credential, issuer);
  int ok = X509_NAME_cmp(X509_get_issuer_name(child), X509_get_subject_name(parent)) == 0 &&
           X509_verify(child, X509_get0_pubkey(parent)) == 1;
  ERR_clear_error();
  return ok;
}

// Whether a root that this host trusts signed the leaf itself.
EXPORT int32_t ps_tls_credential_under_root(struct credential *credential) {
  X509_STORE *roots = X509_STORE_new();
  X509_STORE_CTX *search = X509_STORE_CTX_new();
  int ok = roots && search && X509_STORE_set_default_paths(roots) &&
           X509_STORE_set_flags(roots, X509_V_FLAG_NO_CHECK_TIME) &&
           X509_STORE_CTX_init(search, roots, credential->leaf, NULL) &&
           X509_verify_cert(search) == 1 && sk_X509_num(X509_STORE_CTX_get0_chain(search)) <= 2;
  X509_STORE_CTX_free(search);
  X509_STORE_free(roots);
  ERR_clear_error();
  return ok;
}

static int write_addresses(const GENERAL_NAMES *names, char *out, int capacity) {
  int used = 0;
  for (int i = 0; i < sk_GENERAL_NAME_num(names); i++) {
    const GENERAL_NAME *name = sk_GENERAL_NAME_value(names, i);
    int bytes = name->type == GEN_IPADD ? ASN1_STRING_length(name->d.iPAddress) : 0;
    if (bytes != 4 && bytes != 16) continue;
    const uint8_t *address = ASN1_STRING_get0_data(name->d.iPAddress);
    if (inet_ntop(bytes == 4 ? AF_INET : AF_INET6, address, out + used, capacity - used)) {
      used += strlen(out + used) + 1;
    }
  }
  return used;
}

// Writes the leaf's DNS names, or else its addresses and its common name, each with a NUL. Returns
// the bytes written.
EXPORT int32_t ps_tls_credential_names(struct credential *credential, char *out, int32_t capacity) {
  GENERAL_NAMES *names = X509_get_ext_d2i(credential->leaf, NID_subject_alt_name, NULL, NULL);
  int used = 0;
  for (int i = 0; i < sk_GENERAL_NAME_num(names); i++) {
    const GENERAL_NAME *name = sk_GENERAL_NAME_value(names, i);
    if (name->type != GEN_DNS) continue;
    int bytes = ASN1_STRING_length(name->d.dNSName);
    if (bytes == 0 || bytes >= capacity - used) continue;
    memcpy(out + used, ASN1_STRING_get0_data(name->d.dNSName), bytes);
    used += bytes;
    out[used++] = 0;
  }
  int named = used > 0;
  if (!named) used = write_addresses(names, out, capacity);
  GENERAL_NAMES_free(names);
  if (named || used == capacity) return used;
  const X509_NAME *subject = X509_get_subject_name(credential->leaf);
  return used + X509_NAME_get_text_by_NID(subject, NID_commonName, out + used, capacity - used) + 1;
}

static int add_extension(X509 *certificate, int nid, const char *value) {
  X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, NULL, nid, value);
  int ok = extension && X509_add_ext(certificate, extension, -1);
  X509_EXTENSION_free(extension);
  return ok;
}

// Makes a key ("EC" or "ED25519") and a certificate for `names` ("DNS:a,IP:b"). Writes both as PEM,
// and returns their length, or 0 on failure.
EXPORT int32_t ps_tls_self_sign(const char *key_type, const char *common_name, const char *names,
                                int32_t days, char *out, int32_t capacity) {
  int ecdsa = strcmp(key_type, "EC") == 0;
  EVP_PKEY *key = ecdsa ? EVP_EC_gen("P-256") : EVP_PKEY_Q_keygen(NULL, NULL, "ED25519");
  X509 *certificate = X509_new();
  BIGNUM *serial = BN_new();
  BIO *pem = BIO_new(BIO_s_secmem());
  int ok =
      key && certificate && serial && pem && X509_set_version(certificate, X509_VERSION_3) &&
      BN_rand(serial, 127, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) &&
      BN_to_ASN1_INTEGER(serial, X509_get_serialNumber(certificate)) &&
      X509_time_adj_ex(X509_getm_notBefore(certificate), -1, 0, NULL) &&
      X509_time_adj_ex(X509_getm_notAfter(certificate), days, 0, NULL) &&
      X509_NAME_add_entry_by_NID(X509_get_subject_name(certificate), NID_commonName, MBSTRING_UTF8,
                                 (const uint8_t *)common_name, -1, -1, 0) &&
      X509_set_issuer_name(certificate, X509_get_subject_name(certificate)) &&
      X509_set_pubkey(certificate, key) && add_extension(certificate, NID_subject_alt_name, names) &&
      add_extension(certificate, NID_basic_constraints, "critical,CA:FALSE") &&
      add_extension(certificate, NID_ext_key_usage, "serverAuth") &&
      X509_sign(certificate, key, ecdsa ? EVP_sha256() : NULL) &&
      PEM_write_bio_X509(pem, certificate) &&
      PEM_write_bio_PrivateKey(pem, key, NULL, NULL, 0, NULL, NULL) && BIO_pending(pem) <= capacity;
  int bytes = ok ? BIO_read(pem, out, capacity) : 0;
  BIO_free(pem);
  BN_free(serial);
  X509_free(certificate);
  EVP_PKEY_free(key);
  return bytes;
}

static void on_key_log(const SSL *ssl, const char *line) {
  struct outcome *outcome = SSL_get_app_data(ssl);
  size_t bytes = strlen(line);
  if (outcome->key_log_bytes + bytes >= KEY_LOG_BYTES) return;
  memcpy(outcome->key_log + outcome->key_log_bytes, line, bytes);
  outcome->key_log_bytes += bytes;
  outcome->key_log[outcome->key_log_bytes++] = '\n';
}

// The caller has already chosen the certificate. This has OpenSSL acknowledge the name.
static int on_server_name(SSL *ssl, int *alert, void *argument) {
  (void)ssl, (void)alert, (void)argument;
  return SSL_TLSEXT_ERR_OK;
}

static int on_protocols(SSL *ssl, const uint8_t **chosen, uint8_t *chosen_bytes,
                        const uint8_t *offered, unsigned offered_bytes, void *argument) {
  (void)ssl;
  struct context *context = argument;
  int result = SSL_select_next_proto((uint8_t **)chosen, chosen_bytes, context->protocols,
                                     context->protocols_bytes, offered, offered_bytes);
  return result == OPENSSL_NPN_NEGOTIATED ? SSL_TLSEXT_ERR_OK : SSL_TLSEXT_ERR_ALERT_FATAL;
}

static int on_ticket(SSL *ssl, uint8_t *name, uint8_t *iv, EVP_CIPHER_CTX *cipher, EVP_MAC_CTX *mac,
                     int encrypt) {
  struct context *context = SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl));
  struct ticket_key *key = context->ticket_keys, *end = key + context->ticket_key_count;
  while (!encrypt && key < end && memcmp(key->name, name, sizeof key->name) != 0) key++;
  if (key == end) return 0;
  if (encrypt) {
    memcpy(name, key->name, sizeof key->name);
    if (RAND_bytes(iv, EVP_CIPHER_get_iv_length(context->ticket_cipher)) != 1) return -1;
  }
  OSSL_PARAM parameters[] = {
      OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 0),
      OSSL_PARAM_construct_octet_string(OSSL_MAC_PARAM_KEY, key->mac_key, sizeof key->mac_key),
      OSSL_PARAM_END};
  if (!EVP_CipherInit_ex(cipher, context->ticket_cipher, NULL, key->cipher_key, iv, encrypt) ||
      !EVP_MAC_CTX_set_params(mac, parameters)) {
    return -1;
  }
  // 2 asks for a fresh ticket: a TLS 1.3 client uses each only once.
  return !encrypt && SSL_version(ssl) == TLS1_3_VERSION ? 2 : 1;
}

EXPORT void ps_tls_context_close(struct context *context) {
  SSL_CTX_free(context->ssl);
  EVP_CIPHER_free(context->ticket_cipher);
  OPENSSL_clear_free(context, sizeof *context);
}

// Writes the hello that a client with the host's settings would send. Returns its length, or 0.
EXPORT int32_t ps_tls_host_hello(uint8_t *out, int32_t capacity) {
  SSL_CTX *context = SSL_CTX_new(TLS_client_method());
  SSL *ssl = context ? SSL_new(context) : NULL;
  int bytes = 0;
  if (ssl) {
    SSL_set_bio(ssl, BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
    if (SSL_get_error(ssl, SSL_connect(ssl)) == SSL_ERROR_WANT_READ) {
      bytes = BIO_read(SSL_get_wbio(ssl), out, capacity);
    }
  }
  SSL_free(ssl);
  SSL_CTX_free(context);
  return bytes > 0 ? bytes : 0;
}

// The lists are in OpenSSL's syntax, best first; `protocols` is in ALPN's wire format. A version
// with no suites is turned off.
EXPORT struct context *ps_tls_context_open(const char *suites_13, const char *suites_12,
                                           const char *groups, const char *protocols) {
  struct context *context = OPENSSL_zalloc(sizeof *context);
  if (context == NULL) return NULL;
  SSL_CTX *ssl = context->ssl = SSL_CTX_new(TLS_server_method());
  context->ticket_cipher = EVP_CIPHER_fetch(NULL, "AES-256-CBC", NULL);
  context->protocols_bytes = strnlen(protocols, sizeof context->protocols);
  memcpy(context->protocols, protocols, context->protocols_bytes);
  if (!ssl || !context->ticket_cipher || !SSL_CTX_set_app_data(ssl, context) ||
      !SSL_CTX_set_min_proto_version(ssl, *suites_12 ? TLS1_2_VERSION : TLS1_3_VERSION) ||
      !SSL_CTX_set_max_proto_version(ssl, *suites_13 ? TLS1_3_VERSION : TLS1_2_VERSION) ||
      !SSL_CTX_set_ciphersuites(ssl, suites_13) ||
      (*suites_12 && !SSL_CTX_set_cipher_list(ssl, suites_12)) ||
      !SSL_CTX_set1_groups_list(ssl, groups)) {
    ps_tls_context_close(context);
    return NULL;
  }
  if (SSL_CTX_get_security_level(ssl) < 2) SSL_CTX_set_security_level(ssl, 2);
  SSL_CTX_set_options(ssl, SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_PRIORITIZE_CHACHA |
                               SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
  SSL_CTX_set_mode(ssl, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
  SSL_CTX_set_session_cache_mode(ssl, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_keylog_callback(ssl, on_key_log);
  SSL_CTX_set_tlsext_servername_callback(ssl, on_server_name);
  SSL_CTX_set_alpn_select_cb(ssl, on_protocols, context);
  SSL_CTX_set_tlsext_ticket_key_evp_cb(ssl, on_ticket);
  return context;
}

// `keys` holds `key_count` of `struct ticket_key`. `tickets` follow each full TLS 1.3 handshake.
EXPORT int32_t ps_tls_context_set_tickets(struct context *context, const uint8_t *keys,
                                          int32_t key_count, int32_t tickets, int32_t lifetime_s) {
  if (key_count < 1 || key_count > MAX_TICKET_KEYS) return -EINVAL;
  OPENSSL_cleanse(context->ticket_keys, sizeof context->ticket_keys);
  memcpy(context->ticket_keys, keys, key_count * sizeof(struct ticket_key));
  context->ticket_key_count = key_count;
  SSL_CTX_set_num_tickets(context->ssl, tickets);
  SSL_CTX_set_timeout(context->ssl, lifetime_s);
  if (tickets == 0) SSL_CTX_set_options(context->ssl, SSL_OP_NO_TICKET);
  else SSL_CTX_clear_options(context->ssl, SSL_OP_NO_TICKET);
  return 0;
}

EXPORT void ps_tls_close(SSL *ssl) {
  OPENSSL_clear_free(SSL_get_app_data(ssl), sizeof(struct outcome));
  SSL_free(ssl);
}

// A ticket carries this digest, and resumes only where it is the same: RFC 6066 section 3.
static int bind_to_name(SSL *ssl, const uint8_t *name, int name_bytes) {
  uint8_t digest[SSL_MAX_SID_CTX_LENGTH];
  return EVP_Digest(name, name_bytes, digest, NULL, EVP_sha256(), NULL) &&
         SSL_set_session_id_context(ssl, digest, sizeof digest);
}

// `name` is the server name that the client asks for, which may be empty.
EXPORT SSL *ps_tls_open(struct context *context, const uint8_t *name, int32_t name_bytes) {
  SSL *ssl = SSL_new(context->ssl);
  struct outcome *outcome = OPENSSL_zalloc(sizeof *outcome);
  BIO *input = BIO_new(BIO_s_mem()), *output = BIO_new(BIO_s_mem());
  if (ssl && outcome && input && output && bind_to_name(ssl, name, name_bytes) &&
      SSL_set_app_data(ssl, outcome)) {
    SSL_set_bio(ssl, input, output);
    SSL_set_accept_state(ssl);
    return ssl;
  }
  BIO_free(input);
  BIO_free(output);
  OPENSSL_free(outcome);
  SSL_free(ssl);
  return NULL;
}

// Offers a certificate, at most one for each type of key. The handshake takes its own references.
EXPORT int32_t ps_tls_offer(SSL *ssl, struct credential *credential) {
  return SSL_use_cert_and_key(ssl, credential->leaf, credential->key, credential->chain, 1) == 1;
}

// Feeds bytes in. Returns 1 if the handshake is over, 0 if it wants more and -1 if it failed.
EXPORT int32_t ps_tls_step(SSL *ssl, const uint8_t *input, int32_t offset, int32_t bytes) {
  if (BIO_write(SSL_get_rbio(ssl), input + offset, bytes) != bytes) return -1;
  ERR_clear_error();
  int result = SSL_do_handshake(ssl);
  if (result == 1) return 1;
  int wants_more = SSL_get_error(ssl, result) == SSL_ERROR_WANT_READ;
  ERR_clear_error();
  return wants_more ? 0 : -1;
}

EXPORT int32_t ps_tls_output_bytes(SSL *ssl) { return BIO_pending(SSL_get_wbio(ssl)); }

EXPORT void ps_tls_take_output(SSL *ssl, uint8_t *out, int32_t bytes) {
  BIO_read(SSL_get_wbio(ssl), out, bytes);
}

// Writes the `struct outcome` of a handshake that is over.
EXPORT void ps_tls_outcome(SSL *ssl, uint8_t *out) {
  struct outcome *outcome = SSL_get_app_data(ssl);
  outcome->suite = SSL_CIPHER_get_protocol_id(SSL_get_current_cipher(ssl));
  outcome->resumed = SSL_session_reused(ssl);
  outcome->fragment_code = SSL_SESSION_get_max_fragment_length(SSL_get_session(ssl));
  SSL_get_client_random(ssl, outcome->client_random, sizeof outcome->client_random);
  SSL_get_server_random(ssl, outcome->server_random, sizeof outcome->server_random);
  memcpy(out, outcome, sizeof *outcome);
}
