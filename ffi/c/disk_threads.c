// Commands as blocking calls on threads, which start as they are needed.
//
// A call into a remote file system may never return. So a command with a patience works on memory
// of its own, which is copied to the arena when it is reaped. It can then be given up: it is
// reported as -ETIMEDOUT, and its thread cleans up alone if it ever comes back.
#include "disk.h"

#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#define THREADS_PER_LANE 16
#define STACK_BYTES (256 << 10)
#define BLOCK_BYTES 4096
// How long a pool that stops waits for commands that it may give up.
#define LAST_PATIENCE_MS 500

struct job {
  struct job *next;
  struct command command;
  int32_t result;
  int given_up;
  int64_t deadline_ms;
  uint8_t *memory;    // Its own, or NULL.
  struct root *root;  // Retained for a lookup.
};

struct list {
  struct job *head, *tail;
};

struct lane {
  struct pool *pool;
  struct list waiting;
  pthread_cond_t has_work;
  int unfinished, started;
  struct job *running[THREADS_PER_LANE];
};

// One lock guards everything. `event` is readable exactly while `done` is not empty.
struct pool {
  uint8_t *base;
  pthread_mutex_t lock;
  pthread_cond_t has_stopped, has_finished;
  struct list done;
  cpu_set_t cpus;  // As when the pool was opened: its owner may pin itself to one CPU later.
  int event, stopping, lane_count;
  int users;    // Its threads and its owner. The last frees it.
  int awaited;  // Commands that are neither done nor given up.
  struct lane lanes[];
};

static void append(struct list *list, struct job *job) {
  job->next = NULL;
  if (list->head) list->tail->next = job;
  else __atomic_store_n(&list->head, job, __ATOMIC_RELAXED);
  list->tail = job;
}

static struct job *take(struct list *list) {
  struct job *job = list->head;
  if (job) list->head = job->next;
  return job;
}

static int64_t now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000LL + now.tv_nsec / 1000000;
}

static struct timespec after(int32_t milliseconds) {
  struct timespec until;
  clock_gettime(CLOCK_MONOTONIC, &until);
  int64_t nanoseconds = until.tv_nsec + milliseconds * 1000000LL;
  until.tv_sec += nanoseconds / 1000000000;
  until.tv_nsec = nanoseconds % 1000000000;
  return until;
}

static int32_t sleep_unless_stopped(struct pool *pool, int32_t milliseconds) {
  struct timespec until = after(milliseconds);
  pthread_mutex_lock(&pool->lock);
  while (!pool->stopping && pthread_cond_timedwait(&pool->has_stopped, &pool->lock, &until) == 0) {
  }
  pthread_mutex_unlock(&pool->lock);
  return 0;
}

static int32_t whole_blocks(int32_t bytes) { return (bytes + BLOCK_BYTES - 1) & -BLOCK_BYTES; }

// Reads all that was asked. At the file's end it also looks for a rewrite, which a worker cannot.
static int32_t read_remote(const struct command *command, uint8_t *buffer) {
  int32_t done = 0, fd = command->fd, asked = whole_blocks(command->length);
  while (done < command->length) {
    int32_t bytes = or_errno(pread(fd, buffer + done, asked - done, command->offset + done));
    // Some file systems accept O_DIRECT at open and refuse it here.
    int flags = bytes == -EINVAL ? fcntl(fd, F_GETFL) : 0;
    if (flags > 0 && (flags & O_DIRECT) && fcntl(fd, F_SETFL, flags & ~O_DIRECT) == 0) continue;
    if (bytes < 0) return bytes;
    if (bytes == 0) break;
    done += bytes;
  }
  int is_short = done < command->length;
  int rewritten = (is_short || command->ends_file) && ps_file_rewritten(fd, command->subject);
  return (is_short ? READ_SHORT : 0) | (rewritten ? READ_REWRITTEN : 0);
}

static int32_t perform(struct pool *pool, const struct job *job) {
  const struct command *command = &job->command;
  uint8_t *buffer = job->memory ? job->memory : pool->base + command->buffer;
  switch (command->operation) {
    case OP_READ:
      return or_errno(pread(command->fd, buffer, command->length, command->offset));
    case OP_WRITE:
      return or_errno(pwrite(command->fd, buffer, command->length, command->offset));
    case OP_FLUSH:
      return or_errno(fdatasync(command->fd));
    case OP_LOOKUP:
      return look_up((struct record *)buffer, command->subject, command->length);
    case OP_CLOSE:
      return or_errno(close(command->fd));
    case OP_SLEEP:
      return sleep_unless_stopped(pool, command->length);
    case OP_REMOTE_READ:
      return read_remote(command, buffer);
    default:
      return -EOPNOTSUPP;
  }
}

// Returns NULL if memory is short.
static struct job *new_job(struct pool *pool, const struct command *command) {
  struct job *job = malloc(sizeof *job);
  if (!job) return NULL;
  *job = (struct job){.command = *command};
  if (command->patience_ms <= 0) return job;
  job->deadline_ms = now_ms() + command->patience_ms;
  int is_lookup = command->operation == OP_LOOKUP;
  if (!is_lookup && command->operation != OP_REMOTE_READ) return job;
  job->memory = aligned_alloc(BLOCK_BYTES, whole_blocks(is_lookup ? record_bytes : command->length));
  if (!job->memory) {
    free(job);
    return NULL;
  }
  if (is_lookup) {
    job->root = retain_root(memcpy(job->memory, pool->base + command->buffer, record_bytes));
  }
  return job;
}

static void free_job(struct job *job) {
  if (job->root) ps_root_release(job->root);
  free(job->memory);
  free(job);
}

static void report(struct pool *pool, struct job *job) {
  if (!pool->done.head) eventfd_write(pool->event, 1);
  append(&pool->done, job);
  if (--pool->awaited == 0 && pool->stopping) pthread_cond_signal(&pool->has_finished);
}

// Unlocks the pool as well.
static void leave(struct pool *pool) {
  int last = --pool->users == 0;
  pthread_mutex_unlock(&pool->lock);
  if (last) free(pool);
}

static void *work(void *argument) {
  struct lane *lane = argument;
  struct pool *pool = lane->pool;
  pthread_setname_np(pthread_self(), "disk-io");
  sched_setaffinity(0, sizeof pool->cpus, &pool->cpus);
  pthread_mutex_lock(&pool->lock);
  while (lane->waiting.head || !pool->stopping) {
    struct job *job = take(&lane->waiting);
    if (!job) {
      pthread_cond_wait(&lane->has_work, &pool->lock);
      continue;
    }
    struct job **slot = lane->running;
    while (*slot) slot++;
    *slot = job;
    pthread_mutex_unlock(&pool->lock);
    int32_t result = perform(pool, job);
    pthread_mutex_lock(&pool->lock);
    *slot = NULL;
    if (job->given_up) {
      pthread_mutex_unlock(&pool->lock);
      if (job->command.operation == OP_LOOKUP && result >= 0) close(result);
      free_job(job);
      pthread_mutex_lock(&pool->lock);
    } else {
      job->result = result;
      report(pool, job);
    }
    lane->unfinished--;
  }
  lane->started--;
  pthread_cond_signal(&pool->has_finished);
  leave(pool);
  return NULL;
}

// Starts a detached thread that takes no signal. Returns whether it could.
static int spawn(void *(*run)(void *), void *argument) {
  sigset_t all, before;
  pthread_attr_t attributes;
  pthread_t thread;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, STACK_BYTES);
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  int started = pthread_create(&thread, &attributes, run, argument) == 0;
  pthread_attr_destroy(&attributes);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  return started;
}

static void start_thread(struct lane *lane) {
  if (!spawn(work, lane)) return;
  lane->started++;
  lane->pool->users++;
}

static void *close_only(void *fd) {
  close((intptr_t)fd);
  return NULL;
}

// For the rare descriptor that has no lane to close it.
EXPORT void ps_close_apart(int32_t fd) { spawn(close_only, (void *)(intptr_t)fd); }

// The pool borrows `event`, a non-blocking eventfd. Returns NULL if memory is short.
EXPORT struct pool *ps_threads_open(uint8_t *base, int32_t event, int32_t lane_count) {
  struct pool *pool = calloc(1, sizeof *pool + lane_count * sizeof(struct lane));
  if (!pool) return NULL;
  pool->base = base;
  pool->event = event;
  pool->users = 1;
  sched_getaffinity(0, sizeof pool->cpus, &pool->cpus);
  pool->lane_count = lane_count;
  pthread_mutex_init(&pool->lock, NULL);
  pthread_condattr_t monotonic;
  pthread_condattr_init(&monotonic);
  pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
  pthread_cond_init(&pool->has_stopped, &monotonic);
  pthread_cond_init(&pool->has_finished, &monotonic);
  pthread_condattr_destroy(&monotonic);
  for (int i = 0; i < lane_count; i++) {
    pool->lanes[i].pool = pool;
    pthread_cond_init(&pool->lanes[i].has_work, NULL);
  }
  return pool;
}

// Returns how many of the commands were taken.
EXPORT int32_t ps_threads_submit(struct pool *pool, int32_t commands, int32_t count) {
  const struct command *table = (const struct command *)(pool->base + commands);
  int32_t taken = 0;
  for (struct job *job; taken < count && (job = new_job(pool, &table[taken])); taken++) {
    struct lane *lane = &pool->lanes[job->command.lane % pool->lane_count];
    pthread_mutex_lock(&pool->lock);
    pool->awaited++;
    if (++lane->unfinished > lane->started && lane->started < THREADS_PER_LANE) start_thread(lane);
    if (lane->started > 0) {
      append(&lane->waiting, job);
    } else {
      job->result = -EAGAIN;
      lane->unfinished--;
      report(pool, job);
    }
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_signal(&lane->has_work);
  }
  return taken;
}

EXPORT int32_t ps_threads_reap(struct pool *pool, int32_t completions, int32_t most) {
  if (!__atomic_load_n(&pool->done.head, __ATOMIC_RELAXED)) return 0;
  struct completion *table = (struct completion *)(pool->base + completions);
  struct list reaped = {0};
  int32_t count = 0;
  pthread_mutex_lock(&pool->lock);
  for (struct job *job; count < most && (job = take(&pool->done)); append(&reaped, job)) {
    table[count++] = (struct completion){job->command.tag, job->result};
  }
  eventfd_t signals;
  if (!pool->done.head) eventfd_read(pool->event, &signals);
  pthread_mutex_unlock(&pool->lock);
  for (struct job *job; (job = take(&reaped)); free_job(job)) {
    const struct command *command = &job->command;
    int32_t bytes = job->root ? record_bytes : job->result < 0 ? 0 : command->length;
    if (job->memory) memcpy(pool->base + command->buffer, job->memory, bytes);
  }
  return count;
}

// Reports a stand-in for a job that is overdue. Returns whether it did.
static int give_up(struct pool *pool, struct job *job, int64_t now) {
  if (job->given_up || job->deadline_ms == 0 || job->deadline_ms > now) return 0;
  struct job *stand_in = malloc(sizeof *stand_in);
  if (!stand_in) return 0;
  *stand_in = (struct job){.command = job->command, .result = -ETIMEDOUT};
  report(pool, stand_in);
  return job->given_up = 1;
}

static int32_t give_up_overdue(struct lane *lane, int64_t now) {
  struct list waiting = lane->waiting;
  lane->waiting.head = NULL;
  for (struct job *job; (job = take(&waiting));) {
    // A descriptor must still be closed some day.
    if (give_up(lane->pool, job, now) && job->command.operation != OP_CLOSE) {
      lane->unfinished--;
      free_job(job);
    } else {
      append(&lane->waiting, job);
    }
  }
  int32_t stuck = 0;
  for (struct job **job = lane->running; job < lane->running + THREADS_PER_LANE; job++) {
    if (*job) give_up(lane->pool, *job, now);
    stuck += *job && (*job)->given_up;
  }
  return stuck;
}

// Gives up a lane's overdue commands. Returns how many of its threads are still in such a command.
EXPORT int32_t ps_threads_expire(struct pool *pool, int32_t lane) {
  pthread_mutex_lock(&pool->lock);
  int32_t stuck = give_up_overdue(&pool->lanes[lane % pool->lane_count], now_ms());
  pthread_mutex_unlock(&pool->lock);
  return stuck;
}

// Cuts sleeps short, and waits until every command that was taken is done or given up. Their results
// can still be reaped.
EXPORT void ps_threads_stop(struct pool *pool) {
  struct timespec until = after(LAST_PATIENCE_MS);
  struct lane *end = pool->lanes + pool->lane_count;
  pthread_mutex_lock(&pool->lock);
  pool->stopping = 1;
  pthread_cond_broadcast(&pool->has_stopped);
  for (struct lane *lane = pool->lanes; lane < end; lane++) pthread_cond_broadcast(&lane->has_work);
  while (pool->users > 1 && pthread_cond_timedwait(&pool->has_finished, &pool->lock, &until) == 0) {
  }
  for (struct lane *lane = pool->lanes; lane < end; lane++) give_up_overdue(lane, INT64_MAX);
  while (pool->awaited > 0) pthread_cond_wait(&pool->has_finished, &pool->lock);
  pthread_mutex_unlock(&pool->lock);
}

// Lets go of a pool that has been stopped and reaped.
EXPORT void ps_threads_close(struct pool *pool) {
  pthread_mutex_lock(&pool->lock);
  leave(pool);
}
