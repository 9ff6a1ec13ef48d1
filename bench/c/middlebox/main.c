// The paths between a server and its clients. It runs in the client's namespace, between the device
// that leads to the server and one that leads to the client's TCP (bench/rig/middlebox.ts).
//
// It prints "ready", answers each line of input with JSON, and ends with its input. An empty line
// asks for the totals, and any other for each flow's.
#include <poll.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "downlink.h"
#include "path.h"
#include "uplink.h"

// While frames flow it looks once a tick and does not wait on its sockets, or the server's core
// would pay for an interrupt to wake it for each one.
#define QUIET_NS (100 * NS_PER_MS)
#define VERY_LATE_NS (5 * NS_PER_MS)

static Device server, client;
static Schedule to_server, to_client;
static int64_t tick_ns, turn_ns;
static struct {
  uint64_t released, very_late, late_ns;
} totals;

static void from_server(Frame *frame) {
  enter_downlink(&to_client, frame, turn_ns, tick_ns);
}

static void from_client(Frame *frame) {
  enter_uplink(&to_server, frame, turn_ns);
}

static Frame *take_due(Schedule *schedule, int64_t now) {
  if (next_due_ns(schedule) > turn_ns) return NULL;
  Held held = take_earliest(schedule);
  int64_t late_ns = now - round_up(held.due_ns, tick_ns);
  totals.released++;
  totals.late_ns += late_ns;
  totals.very_late += late_ns > VERY_LATE_NS;
  return held.frame;
}

// Gives the number of frames that came.
static size_t turn(void) {
  Frame *frame;
  size_t received = receive_frames(&server, from_server);
  int64_t now = now_ns();
  while ((frame = take_due(&to_client, now))) leave_downlink(&client, frame, turn_ns);
  flush_frames(&client);
  received += receive_frames(&client, from_client);
  now = now_ns();
  while (server.waiting_count < MAX_WAITING && (frame = take_due(&to_server, now))) {
    send_frame(&server, frame);
  }
  flush_frames(&server);
  return received;
}

static bool answer(void) {
  char question[64];
  if (read(STDIN_FILENO, question, sizeof question) <= 0) return false;
  if (question[0] == '\n') {
    putchar('{');
    print_sums();
    printf(",\"unplanned\":%lu,\"released\":%lu,\"veryLate\":%lu,\"meanLateMs\":%.6f}\n",
           dropped_frames(&server) + dropped_frames(&client), totals.released, totals.very_late,
           totals.released ? totals.late_ns / 1e6 / totals.released : 0);
  } else {
    printf("{\"flows\":[");
    print_flows();
    puts("]}");
  }
  return true;
}

int main(int argc, char **argv) {
  (void)argc;
  tick_ns = number_argument(argv, "tick_ms") * NS_PER_MS;
  configure_paths(argv);
  open_device(&server, text_argument(argv, "server_device"), number_argument(argv, "carry_data"));
  open_device(&client, text_argument(argv, "client_device"), true);
  prctl(PR_SET_TIMERSLACK, 1);
  setlinebuf(stdout);
  puts("ready");

  for (int64_t busy_ns = 0;;) {
    turn_ns = now_ns() / tick_ns * tick_ns;
    if (turn() > 0 || server.waiting_count > 0) busy_ns = turn_ns;
    bool quiet = turn_ns - busy_ns > QUIET_NS;
    int64_t wake_ns = turn_ns + (quiet ? NS_PER_SECOND : tick_ns);
    if (next_due_ns(&to_server) < wake_ns) wake_ns = next_due_ns(&to_server);
    if (next_due_ns(&to_client) < wake_ns) wake_ns = next_due_ns(&to_client);
    if (wake_ns <= turn_ns) wake_ns = turn_ns + tick_ns;
    struct pollfd inputs[] = {{STDIN_FILENO, POLLIN, 0}, {server.fd, POLLIN, 0}, {client.fd, POLLIN, 0}};
    struct timespec wait = duration_of(round_up(wake_ns, tick_ns) - now_ns());
    ppoll(inputs, quiet ? 3 : 1, &wait, NULL);
    if (inputs[0].revents && !answer()) return 0;
  }
}
