// An HTTP/1.1 load client for what wrk cannot do: a fixed request rate, first-byte times, checked
// bodies, a gentle ramp to many connections, and connections that come and go.
//
// Each connection first fetches a tiny file. Once all have, the client prints "ready" and the load
// begins. Each line on standard input is answered with a line of JSON: totals since the start, and
// first-byte times since the previous line. It ends with its input, or after `seconds`.
// bench/load/clients.ts describes the arguments.
#include <arpa/inet.h>
#include <fcntl.h>
#include <math.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "response.h"

#define MAX_OPENING 256
#define MAX_SAMPLES (1 << 20)
#define RETRY_NS (100 * NS_PER_MS)
#define POLL_NS (10 * NS_PER_MS)

typedef enum { CLOSED, CONNECTING, HANDSHAKING, IDLE, FETCHING } State;

typedef struct {
  State state;
  int fd;
  SSL *ssl;
  bool greeted, queued;
  int requests_left;
  size_t abandon_at;
  uint64_t delivered;  // By every connection that has had this place.
  int64_t due_ns;  // When the request should have left, or 0 once its first byte has come.
  Response response;
} Connection;

// First in, first out. A connection is in each at most once.
typedef struct {
  Connection **items;
  size_t taken, added;
} Queue;

static struct {
  struct sockaddr_in server;
  int connections, first_port, check_every, lifetime;
  uint32_t chunks;
  size_t chunk_bytes, long_bytes;
  double rate, abandon;
} options;

static struct {
  uint64_t bytes, responses, opened, checked, errors, wrong;
} totals;

static const char *first_error = "", *cipher = "";
static SSL_CTX *tls;
static int epoll_fd, opening, greeted;
static bool ready;
static Connection *all;
static Queue idle, closed;
static int64_t ready_ns, next_request_ns, next_open_ns;
static uint64_t seed, requests;
static uint32_t *order;
static float first_byte_ms[MAX_SAMPLES];
static size_t samples;

static void add(Queue *queue, Connection *c) {
  queue->items[queue->added++ % options.connections] = c;
}

static Connection *take(Queue *queue) {
  return queue->taken < queue->added ? queue->items[queue->taken++ % options.connections] : NULL;
}

static void watch(Connection *c, int operation, uint32_t events) {
  must(epoll_ctl(epoll_fd, operation, c->fd, &(struct epoll_event){events, {c}}), "watch a socket");
}

static void close_connection(Connection *c) {
  if (c->greeted) greeted--;
  else opening--;
  SSL_free(c->ssl);
  c->ssl = NULL;
  close(c->fd);
  c->state = CLOSED;
  add(&closed, c);
}

static void fail(Connection *c, const char *why) {
  if (totals.errors++ == 0) first_error = why;
  ERR_clear_error();
  if (!c->greeted) next_open_ns = now_ns() + RETRY_NS;
  close_connection(c);
}

static void open_connection(Connection *c, int index) {
  int fd = must(socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), "open a socket"), on = 1;
  *c = (Connection){.state = CONNECTING, .fd = fd, .queued = c->queued, .delivered = c->delivered};
  c->requests_left = options.lifetime < 0 ? -1 : random_fraction(&seed) * (options.lifetime + 1);
  opening++;
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  if (options.first_port) {
    struct sockaddr_in own = {AF_INET, htons(options.first_port + index), {0}, {0}};
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    must(bind(fd, (struct sockaddr *)&own, sizeof own), "bind a port");
  }
  int result = connect(fd, (struct sockaddr *)&options.server, sizeof options.server);
  if (result < 0 && errno != EINPROGRESS) return fail(c, strerror(errno));
  watch(c, EPOLL_CTL_ADD, EPOLLOUT);
}

static void request(Connection *c, uint32_t file, size_t bytes, int64_t due_ns) {
  char text[128];
  bool checking = !c->greeted || requests % options.check_every == 0;
  int length = expect_response(&c->response, file, bytes, checking, text);
  c->state = FETCHING;
  c->due_ns = due_ns;
  bool abandon = c->greeted && random_fraction(&seed) < options.abandon;
  c->abandon_at = abandon ? random_fraction(&seed) * bytes : SIZE_MAX;
  int written = c->ssl ? SSL_write(c->ssl, text, length) : write(c->fd, text, length);
  if (written != length) fail(c, "cannot send a request");
}

static void request_next(Connection *c, int64_t due_ns) {
  if (c->requests_left > 0) c->requests_left--;
  requests++;
  if (options.long_bytes) request(c, LONG_FILE, options.long_bytes, due_ns);
  else request(c, order[requests % options.chunks], options.chunk_bytes, due_ns);
}

static void finish_response(Connection *c) {
  if (c->greeted) {
    totals.responses++;
    totals.checked += c->response.checking;
  } else {
    c->greeted = true;
    opening--;
    greeted++;
    totals.opened++;
  }
  c->state = IDLE;
  if (c->requests_left == 0) {
    if (c->ssl) SSL_shutdown(c->ssl);
    close_connection(c);
  } else if (ready && !options.rate) {
    request_next(c, now_ns());
  } else if (!c->queued) {
    c->queued = true;
    add(&idle, c);
  }
}

static void take_bytes(Connection *c, const char *data, size_t length) {
  if (c->due_ns && samples < MAX_SAMPLES) first_byte_ms[samples++] = (now_ns() - c->due_ns) / 1e6;
  c->due_ns = 0;
  size_t before = c->response.body_read;
  const char *wrong = read_response(&c->response, data, length);
  totals.wrong += wrong == WRONG_BYTES;
  if (wrong) return fail(c, wrong);
  if (c->greeted) {
    totals.bytes += c->response.body_read - before;
    c->delivered += c->response.body_read - before;
  }
  if (is_complete(&c->response)) {
    finish_response(c);
  } else if (c->response.has_head && c->response.body_read >= c->abandon_at) {
    setsockopt(c->fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
    close_connection(c);
  }
}

// Stops after one response or a bounded amount, so that no connection keeps the others waiting.
static void receive(Connection *c) {
  static char data[256 * 1024];
  for (size_t total = 0; total < 2 * sizeof data || (c->ssl && SSL_has_pending(c->ssl));) {
    int length = c->ssl ? SSL_read(c->ssl, data, sizeof data) : read(c->fd, data, sizeof data);
    if (length <= 0) {
      bool later = c->ssl ? SSL_get_error(c->ssl, length) == SSL_ERROR_WANT_READ
                          : length < 0 && errno == EAGAIN;
      if (!later) fail(c, "the server closed or broke a connection");
      return;
    }
    if (c->state == IDLE) return fail(c, "bytes that no request asked for");
    take_bytes(c, data, length);
    bool in_body = c->state == FETCHING && c->response.has_head;
    bool more = c->ssl ? SSL_has_pending(c->ssl) : length == sizeof data;
    if (c->state == CLOSED || (!more && (!c->ssl || !in_body))) return;
    total += length;
  }
}

static void shake_hands(Connection *c) {
  if (c->ssl) {
    int result = SSL_connect(c->ssl);
    if (result <= 0) {
      if (SSL_get_error(c->ssl, result) != SSL_ERROR_WANT_READ) fail(c, "a TLS handshake failed");
      return;
    }
    cipher = SSL_get_cipher_name(c->ssl);
  }
  request(c, GREETING_FILE, GREETING_BYTES, 0);
}

static void advance(Connection *c) {
  if (c->state == CONNECTING) {
    int error = 0;
    getsockopt(c->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
    if (error) return fail(c, strerror(error));
    watch(c, EPOLL_CTL_MOD, EPOLLIN);
    c->state = HANDSHAKING;
    if (tls) SSL_set_fd(c->ssl = SSL_new(tls), c->fd);
  }
  if (c->state == HANDSHAKING) shake_hands(c);
  else if (c->state != CLOSED) receive(c);
}

// With a rate, requests fall due at random (Poisson) times whatever the server does. One that finds
// no idle connection waits, and that wait is part of its first-byte time.
static void send_due_requests(void) {
  Connection *c;
  while ((!options.rate || next_request_ns <= now_ns()) && (c = take(&idle))) {
    c->queued = false;
    if (c->state != IDLE) continue;
    request_next(c, options.rate ? next_request_ns : now_ns());
    if (options.rate) next_request_ns -= log(1 - random_fraction(&seed)) / options.rate * 1e9;
  }
}

static int ascending(const void *a, const void *b) {
  return (*(float *)a > *(float *)b) - (*(float *)a < *(float *)b);
}

static void report(void) {
  int64_t now = now_ns();
  qsort(first_byte_ms, samples, sizeof(float), ascending);
  printf("{\"seconds\":%.6f,\"bytes\":%lu,\"responses\":%lu,\"opened\":%lu,\"checked\":%lu,"
         "\"errors\":%lu,\"wrong\":%lu,\"firstError\":\"%s\",\"cipher\":\"%s\"",
         now / 1e9, totals.bytes, totals.responses, totals.opened, totals.checked, totals.errors,
         totals.wrong, first_error, cipher);
  if (samples) {
    printf(",\"firstByteMedianMs\":%.3f,\"firstByteP99Ms\":%.3f", first_byte_ms[samples / 2],
           first_byte_ms[(samples * 99 - 1) / 100]);
  }
  for (int i = 0; options.first_port && i < options.connections; i++) {
    printf("%s%.4f%s", i ? "," : ",\"megabitsEach\":[", all[i].delivered * 8e3 / (now - ready_ns),
           i == options.connections - 1 ? "]" : "");
  }
  puts("}");
  samples = 0;
}

static void configure(char **argv) {
  options.server.sin_family = AF_INET;
  options.server.sin_addr.s_addr = inet_addr(text_argument(argv, "address"));
  options.server.sin_port = htons(number_argument(argv, "port"));
  options.connections = number_argument(argv, "connections");
  options.first_port = number_argument(argv, "first_port");
  options.check_every = number_argument(argv, "check_every");
  options.lifetime = number_argument(argv, "lifetime");
  options.chunks = number_argument(argv, "chunks");
  options.chunk_bytes = number_argument(argv, "chunk_bytes");
  options.long_bytes = number_argument(argv, "long_bytes");
  options.rate = number_argument(argv, "rate");
  options.abandon = number_argument(argv, "abandon");
  seed = mix(number_argument(argv, "seed"));
  if (number_argument(argv, "tls")) {
    tls = SSL_CTX_new(TLS_client_method());
    SSL_CTX_set_mode(tls, SSL_MODE_RELEASE_BUFFERS);
    SSL_CTX_set_read_ahead(tls, 1);
    SSL_CTX_set_default_read_buffer_len(tls, 96 * 1024);
  }
  // A shuffled order, so that no chunk comes again until all the others have.
  order = allocate(options.chunks * sizeof *order);
  for (uint32_t i = 0; i < options.chunks; i++) {
    uint32_t other = random_fraction(&seed) * (i + 1);
    order[i] = order[other];
    order[other] = i;
  }
}

int main(int argc, char **argv) {
  (void)argc;
  configure(argv);
  signal(SIGPIPE, SIG_IGN);
  setlinebuf(stdout);
  prctl(PR_SET_TIMERSLACK, 1);
  int64_t end_ns = now_ns() + number_argument(argv, "seconds") * NS_PER_SECOND;
  Connection *c;
  all = allocate(options.connections * sizeof *all);
  idle.items = allocate(options.connections * sizeof c);
  closed.items = allocate(options.connections * sizeof c);
  for (int i = 0; i < options.connections; i++) add(&closed, all + i);
  epoll_fd = must(epoll_create1(0), "make an epoll");
  must(fcntl(STDIN_FILENO, F_SETFL, O_NONBLOCK), "unblock standard input");
  int64_t next_poll_ns = 0;

  while (now_ns() < end_ns) {
    while (opening < MAX_OPENING && next_open_ns <= now_ns() && (c = take(&closed))) {
      open_connection(c, c - all);
    }
    if (!ready && (options.lifetime >= 0 ? totals.opened > 0 : greeted == options.connections)) {
      ready = true;
      ready_ns = next_request_ns = now_ns();
      puts("ready");
    }
    if (ready) send_due_requests();
    bool timed = ready && options.rate && idle.taken < idle.added;
    int64_t wait_ns = timed ? next_request_ns - now_ns() : POLL_NS;
    struct timespec wait = duration_of(wait_ns < POLL_NS ? wait_ns : POLL_NS);
    struct epoll_event events[32];
    int count = epoll_pwait2(epoll_fd, events, 32, &wait, NULL);
    if (count < 0 && errno != EINTR) must(count, "wait for sockets");
    for (int i = 0; i < count; i++) {
      advance(events[i].data.ptr);
      if (timed) send_due_requests();
    }
    // Input is polled apart: in the epoll it would wait its turn behind thousands of sockets.
    if (now_ns() < next_poll_ns) continue;
    next_poll_ns = now_ns() + POLL_NS;
    ssize_t asked = read(STDIN_FILENO, &(char){0}, 1);
    if (asked == 0) break;
    if (asked == 1) report();
  }
}
