// Players on HTTPS. Each keeps one connection, and asks for a segment whenever one has been played,
// or at once if it has fallen behind. Every byte is compared with the catalogue.
//
// Each first fetches a tiny file. Once all have, it prints "ready" and they begin. Each line on
// standard input is answered with a line of JSON: totals since the start, and the times of the
// segments finished since the previous line. It ends with its input, or after `seconds`.
// bench/load/viewers.ts describes the arguments.
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <signal.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "response.h"

#define MAX_OPENING 256
#define MAX_SAMPLES (1 << 20)
#define POLL_MS 2
// A viewer is woken for this much at a time, and its buffer is never what limits a server.
#define READ_BYTES (96 * 1024)
#define RECEIVE_BUFFER_BYTES (4 << 20)

typedef enum { UNOPENED, HANDSHAKING, FETCHING, PAUSED, FAILED } State;

typedef struct {
  State state;
  int port, fd, low_water, segments_left;
  SSL *ssl;
  uint32_t next_file, stride;
  int64_t due_ns, period_ns, asked_ns;  // The first counts from "ready".
  uint64_t read_before;  // Bytes taken from the socket before this response.
  Response response;
} Viewer;

static struct {
  uint64_t bytes, responses, late, opened, errors;
} totals;

static const char *first_error = "", *cipher = "";
static struct sockaddr_in server;
static SSL_CTX *tls;
static int epoll_fd, opening;
static int64_t ready_ns;
static float segment_ms[MAX_SAMPLES];
static size_t samples;

static void fail(Viewer *viewer, const char *why) {
  if (totals.errors++ == 0) first_error = why;
  if (!ready_ns && viewer->state != PAUSED) opening--;
  ERR_clear_error();
  close(viewer->fd);
  viewer->state = FAILED;
}

static void set_option(Viewer *viewer, int level, int name, int value) {
  must(setsockopt(viewer->fd, level, name, &value, sizeof value), "set a socket option");
}

static void watch(Viewer *viewer, int operation, uint32_t events) {
  struct epoll_event event = {events, {viewer}};
  must(epoll_ctl(epoll_fd, operation, viewer->fd, &event), "watch a socket");
}

static void open_connection(Viewer *viewer) {
  viewer->fd = must(socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), "open a socket");
  viewer->state = HANDSHAKING;
  opening++;
  set_option(viewer, IPPROTO_TCP, TCP_NODELAY, 1);
  set_option(viewer, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES);
  struct sockaddr_in own = {AF_INET, htons(viewer->port), {0}, {0}};
  must(bind(viewer->fd, (struct sockaddr *)&own, sizeof own), "bind a port");
  int result = connect(viewer->fd, (struct sockaddr *)&server, sizeof server);
  if (result < 0 && errno != EINPROGRESS) return fail(viewer, strerror(errno));
  watch(viewer, EPOLL_CTL_ADD, EPOLLOUT);
}

static uint64_t socket_bytes(const Viewer *viewer) {
  return BIO_number_read(SSL_get_rbio(viewer->ssl));
}

static void request(Viewer *viewer, uint32_t file, size_t bytes) {
  char text[128];
  int length = expect_response(&viewer->response, file, bytes, true, text);
  viewer->state = FETCHING;
  viewer->asked_ns = now_ns();
  viewer->read_before = socket_bytes(viewer);
  if (SSL_write(viewer->ssl, text, length) != length) fail(viewer, "cannot send a request");
}

static void request_if_due(Viewer *viewer, int64_t now) {
  if (viewer->state != PAUSED || !viewer->segments_left || now < ready_ns + viewer->due_ns) return;
  request(viewer, viewer->next_file, segment_bytes(viewer->next_file));
  viewer->next_file += viewer->stride;
  viewer->due_ns += viewer->period_ns;
  viewer->segments_left--;
}

static void finish_response(Viewer *viewer) {
  viewer->state = PAUSED;
  if (!ready_ns) {
    opening--;
    totals.opened++;
    return;
  }
  int64_t taken_ns = now_ns() - viewer->asked_ns;
  totals.responses++;
  totals.late += taken_ns > viewer->period_ns;
  if (samples < MAX_SAMPLES) segment_ms[samples++] = taken_ns / 1e6;
}

// Never waits for more than is sure to come, so the last byte is seen as it arrives.
static void set_low_water(Viewer *viewer) {
  int64_t to_come = viewer->response.body_bytes - (socket_bytes(viewer) - viewer->read_before);
  bool in_body = viewer->state == FETCHING && viewer->response.has_head && to_come > 0;
  int bytes = !in_body ? 1 : to_come < READ_BYTES ? to_come : READ_BYTES;
  if (bytes != viewer->low_water) set_option(viewer, SOL_SOCKET, SO_RCVLOWAT, bytes);
  viewer->low_water = bytes;
}

static void receive(Viewer *viewer) {
  static char data[16 * 1024];
  do {
    int length = SSL_read(viewer->ssl, data, sizeof data);
    if (length <= 0) {
      if (SSL_get_error(viewer->ssl, length) == SSL_ERROR_WANT_READ) break;
      return fail(viewer, "the server closed or broke a connection");
    }
    if (viewer->state != FETCHING) return fail(viewer, "bytes that no request asked for");
    size_t before = viewer->response.body_read;
    const char *wrong = read_response(&viewer->response, data, length);
    if (wrong) return fail(viewer, wrong);
    if (ready_ns) totals.bytes += viewer->response.body_read - before;
    if (is_complete(&viewer->response)) finish_response(viewer);
  } while (SSL_has_pending(viewer->ssl));
  set_low_water(viewer);
}

static void shake_hands(Viewer *viewer) {
  if (!viewer->ssl) {
    SSL_set_fd(viewer->ssl = SSL_new(tls), viewer->fd);
    watch(viewer, EPOLL_CTL_MOD, EPOLLIN);
  }
  int result = SSL_connect(viewer->ssl);
  if (result > 0) {
    cipher = SSL_get_cipher_name(viewer->ssl);
    request(viewer, GREETING_FILE, GREETING_BYTES);
  } else if (SSL_get_error(viewer->ssl, result) != SSL_ERROR_WANT_READ) {
    fail(viewer, "a TLS handshake failed");
  }
}

static bool answer(void) {
  if (read(STDIN_FILENO, &(char){0}, 1) != 1) return false;
  printf("{\"seconds\":%.6f,\"bytes\":%lu,\"responses\":%lu,\"late\":%lu,\"opened\":%lu,"
         "\"errors\":%lu,\"firstError\":\"%s\",\"cipher\":\"%s\",\"segmentMs\":[",
         now_ns() / 1e9, totals.bytes, totals.responses, totals.late, totals.opened, totals.errors,
         first_error, cipher);
  for (size_t i = 0; i < samples; i++) printf("%s%.1f", i ? "," : "", segment_ms[i]);
  puts("]}");
  samples = 0;
  return true;
}

static size_t read_viewers(char **argv, Viewer *viewers) {
  size_t count = 0;
  while ((argv = next_group(argv, "viewer_port"))) {
    viewers[count++] = (Viewer){
        .port = group_number(argv),
        .next_file = number_argument(argv, "first_file"),
        .stride = number_argument(argv, "stride"),
        .segments_left = number_argument(argv, "segments"),
        .due_ns = number_argument(argv, "start_ms") * NS_PER_MS,
        .period_ns = number_argument(argv, "period_ms") * NS_PER_MS,
    };
  }
  return count;
}

int main(int argc, char **argv) {
  Viewer *viewers = allocate(argc * sizeof *viewers);
  size_t count = read_viewers(argv, viewers), begun = 0;
  server.sin_family = AF_INET;
  server.sin_addr.s_addr = inet_addr(text_argument(argv, "address"));
  server.sin_port = htons(number_argument(argv, "port"));
  tls = SSL_CTX_new(TLS_client_method());
  SSL_CTX_set_read_ahead(tls, 1);
  SSL_CTX_set_default_read_buffer_len(tls, READ_BYTES + 32 * 1024);
  signal(SIGPIPE, SIG_IGN);
  setlinebuf(stdout);
  epoll_fd = must(epoll_create1(0), "make an epoll");
  must(epoll_ctl(epoll_fd, EPOLL_CTL_ADD, STDIN_FILENO, &(struct epoll_event){EPOLLIN, {NULL}}),
       "watch standard input");

  for (int64_t end_ns = now_ns() + number_argument(argv, "seconds") * 1e9; now_ns() < end_ns;) {
    while (begun < count && opening < MAX_OPENING) open_connection(&viewers[begun++]);
    if (!ready_ns && begun == count && opening == 0) {
      ready_ns = now_ns();
      puts("ready");
    }
    int64_t now = now_ns();
    for (size_t i = 0; ready_ns && i < count; i++) request_if_due(&viewers[i], now);
    struct epoll_event events[64];
    int ready = epoll_wait(epoll_fd, events, 64, POLL_MS);
    for (int i = 0; i < ready; i++) {
      Viewer *viewer = events[i].data.ptr;
      if (!viewer && !answer()) return 0;
      if (viewer) (viewer->state == HANDSHAKING ? shake_hands : receive)(viewer);
    }
  }
}
