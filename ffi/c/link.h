// What the TAP, packet and netmap ports have in common. The tables are those of stack/ip/link.ts.
#pragma once

#include "shim.h"

#include <linux/virtio_net.h>
#include <stdbool.h>
#include <sys/uio.h>

#define LINK_MAX_FRAMES 64
#define LINK_MAX_PIECES 2048
#define LINK_MAX_FRAME_BYTES (65536 + 128)
#define LINK_VIRTIO_BYTES sizeof(struct virtio_net_hdr)
#define LINK_CHECKSUM_TRUSTED 1
// Added to a transmission's count of dropped frames when `ps_link_take_fault` has news.
#define LINK_FAULTED 256

// A batch being filled. It lies in the arena, and every position is an offset in the arena.
struct link_batch {
  int32_t table, count, max_count;
  int32_t next, end;  // The free part of the area for frames.
  int32_t lost;
};

// Frame `i` is pieces `starts[i]` up to `starts[i + 1]`, and opens with a virtio-net header.
struct link_frames {
  struct iovec pieces[LINK_MAX_PIECES];
  int32_t starts[LINK_MAX_FRAMES + 1];
  int32_t count;
};

// What has gone wrong in sending, other than a full queue.
struct link_fault {
  int32_t send_errno, failed_frames;
  // Why the port has just given up the device's offloads.
  int32_t offload_errno;
};

// One queue of a device. The main thread opens and closes it, and one worker at a time uses it.
struct link_port {
  int fd;
  // Readable when `receive` should look for the device, or -1 if `fd` itself tells of its loss.
  int watch_fd;
  void *map;
  size_t map_bytes;
  // A bit for each frame of the last transmission that the device's queue had no room for.
  uint64_t refused;
  struct link_fault fault;
  // What the device has yet to send. NULL where it has no queue that we can see.
  int32_t (*backlog)(struct link_port *);
  // Returns zero, or a negative errno if the device is gone.
  int32_t (*receive)(struct link_port *, uint8_t *base, struct link_batch *);
  // Returns how many frames were dropped.
  int32_t (*transmit)(struct link_port *, struct link_frames *);
};

// Makes a zeroed port of `bytes` that owns `fd`. On failure it returns NULL with `fd` closed.
struct link_port *link_new(int fd, size_t bytes);
// Closes a port that could not be set up, and returns the negative errno of the cause.
int32_t link_abandon(struct link_port *port);

static inline bool link_is_full(int error) { return error == ENOBUFS || error == EAGAIN; }

// Notes why a frame of this transmission was dropped.
void link_note_drop(struct link_port *port, int32_t frame, int error);

static inline bool link_has_room(const struct link_batch *batch) {
  return batch->count < batch->max_count && batch->end - batch->next >= LINK_MAX_FRAME_BYTES + 64;
}

// Enters the frame that lies `skip` bytes into the free area.
static inline void link_add(uint8_t *base, struct link_batch *batch, int32_t skip, int32_t length,
                            bool trusted) {
  int32_t *entry = (int32_t *)(base + batch->table) + 3 * batch->count++;
  entry[0] = batch->next + skip;
  entry[1] = length;
  entry[2] = trusted ? LINK_CHECKSUM_TRUSTED : 0;
  batch->next += (skip + length + 15) & ~15;
}

// Enters `bytes` that were read into the free area: `header_bytes` of virtio-net header, which may
// be none, then the frame.
void link_add_read(uint8_t *base, struct link_batch *batch, size_t header_bytes, size_t bytes);

// Does in software what a frame's virtio-net header asks of a device, one packet at a time.
struct segmenter {
  struct virtio_net_hdr request;
  const uint8_t *header;
  size_t header_bytes, payload_bytes, payload_done;
  uint16_t packets_done;
  const struct iovec *piece;
  size_t piece_done;
};

void segmenter_start(struct segmenter *, const struct link_frames *, int32_t frame);
// The length of the next packet, or zero after the last.
size_t segmenter_peek(const struct segmenter *);
// Copies the payload's next `length` bytes as they are.
void segmenter_copy(struct segmenter *, uint8_t *out, size_t length);
// Writes the next packet.
void segmenter_write(struct segmenter *, uint8_t *out);
