// Commands through io_uring, NVMe passthrough included.
#include "disk.h"

#include <liburing.h>
#include <linux/nvme_ioctl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

// Headers from before Linux 6.1 still give a shim, in which passthrough is refused.
#if defined(NVME_URING_CMD_IO) && defined(IORING_URING_CMD_FIXED)
#define HAVE_PASSTHROUGH 1
#endif

struct ring {
  struct io_uring uring;
  uint8_t *base;
  int32_t registered_start, registered_end;
};

// Returns NULL and writes the negative errno to `error` if the kernel refuses.
EXPORT struct ring *ps_ring_open(uint8_t *base, uint32_t entries, uint32_t flags, int32_t *error) {
  struct ring *ring = calloc(1, sizeof *ring);
  *error = ring ? io_uring_queue_init(entries, &ring->uring, flags) : -ENOMEM;
  // IORING_OP_READ came with this feature, in Linux 5.6.
  if (*error == 0 && !(ring->uring.features & IORING_FEAT_RW_CUR_POS)) {
    io_uring_queue_exit(&ring->uring);
    *error = -ENOSYS;
  }
  if (*error < 0) {
    free(ring);
    return NULL;
  }
  ring->base = base;
  return ring;
}

EXPORT int32_t ps_ring_fd(struct ring *ring) { return ring->uring.ring_fd; }

EXPORT int32_t ps_ring_register(struct ring *ring, int32_t offset, int32_t bytes) {
  struct iovec region = {ring->base + offset, bytes};
  int result = io_uring_register_buffers(&ring->uring, &region, 1);
  if (result < 0) return result;
  ring->registered_start = offset;
  ring->registered_end = offset + bytes;
  return 0;
}

static void prepare_nvme(struct io_uring_sqe *sqe, const struct command *command, void *buffer,
                         int registered) {
#ifdef HAVE_PASSTHROUGH
  memset(sqe, 0, 2 * sizeof *sqe);
  sqe->opcode = IORING_OP_URING_CMD;
  sqe->fd = command->fd;
  sqe->cmd_op = NVME_URING_CMD_IO;
  sqe->uring_cmd_flags = registered ? IORING_URING_CMD_FIXED : 0;
  struct nvme_uring_cmd nvme = {
      .opcode = command->nvme_opcode,
      .nsid = command->nvme_namespace,
      .addr = command->length > 0 ? (uintptr_t)buffer : 0,
      .data_len = command->length,
      .cdw10 = command->nvme_dword10,
      .cdw11 = command->nvme_dword11,
      .cdw12 = command->nvme_dword12,
  };
  // The command runs on into the entry's second half, which gcc 14 takes for an overflow of `cmd`.
  memcpy((void *)((uintptr_t)sqe + offsetof(struct io_uring_sqe, cmd)), &nvme, sizeof nvme);
#else
  (void)command, (void)buffer, (void)registered;
  io_uring_prep_fsync(sqe, -1, 0);  // Fails with EBADF.
#endif
}

static void prepare(struct ring *ring, struct io_uring_sqe *sqe, const struct command *command) {
  void *buffer = ring->base + command->buffer;
  int fd = command->fd, length = command->length;
  int registered = length > 0 && command->buffer >= ring->registered_start &&
                   command->buffer + length <= ring->registered_end;
  uint64_t offset = command->offset;
  switch (command->operation) {
    case OP_READ:
      if (registered) io_uring_prep_read_fixed(sqe, fd, buffer, length, offset, 0);
      else io_uring_prep_read(sqe, fd, buffer, length, offset);
      break;
    case OP_WRITE:
      if (registered) io_uring_prep_write_fixed(sqe, fd, buffer, length, offset, 0);
      else io_uring_prep_write(sqe, fd, buffer, length, offset);
      break;
    case OP_FLUSH:
      io_uring_prep_fsync(sqe, fd, IORING_FSYNC_DATASYNC);
      break;
    case OP_NVME:
      prepare_nvme(sqe, command, buffer, registered && command->nvme_registered);
      break;
    default:
      io_uring_prep_poll_add(sqe, fd, POLLIN);
  }
  sqe->user_data = command->tag;
}

// Takes as many of the commands as the ring has room for, and returns how many. What the kernel
// does not accept at once stays in the ring, and `ps_ring_reap` offers it again.
EXPORT int32_t ps_ring_submit(struct ring *ring, int32_t commands, int32_t count) {
  const struct command *table = (const struct command *)(ring->base + commands);
  int32_t taken = 0;
  for (struct io_uring_sqe *sqe; taken < count && (sqe = io_uring_get_sqe(&ring->uring)); taken++) {
    prepare(ring, sqe, &table[taken]);
  }
  // The kernel is short of memory, and no completion need be on its way to wake the caller.
  while (io_uring_submit(&ring->uring) == -EAGAIN) usleep(1000);
  return taken;
}

// Copies out up to `most` completions. It enters the kernel only after an overflow or a refusal.
EXPORT int32_t ps_ring_reap(struct ring *ring, int32_t completions, int32_t most) {
  struct completion *table = (struct completion *)(ring->base + completions);
  struct io_uring_cqe *cqe;
  int32_t count = 0;
  while (count < most && io_uring_peek_cqe(&ring->uring, &cqe) == 0) {
    table[count++] = (struct completion){cqe->user_data, cqe->res};
    io_uring_cqe_seen(&ring->uring, cqe);
  }
  if (io_uring_sq_ready(&ring->uring) > 0) io_uring_submit(&ring->uring);
  return count;
}

EXPORT void ps_ring_close(struct ring *ring) {
  // The kernel tears a ring down later. This gives the locked memory back now.
  if (ring->registered_end > 0) io_uring_unregister_buffers(&ring->uring);
  io_uring_queue_exit(&ring->uring);
  free(ring);
}
