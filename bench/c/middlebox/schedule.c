#include "schedule.h"

static bool earlier(const Held *a, const Held *b) {
  return a->due_ns != b->due_ns ? a->due_ns < b->due_ns : a->serial < b->serial;
}

void hold(Schedule *schedule, Frame *frame, int64_t due_ns) {
  if (schedule->count == schedule->room) {
    schedule->room = 2 * schedule->room + 1024;
    schedule->items = realloc(schedule->items, schedule->room * sizeof(Held));
    must(schedule->items ? 0 : -1, "grow the schedule");
  }
  Held item = {due_ns, schedule->serial++, frame}, *heap = schedule->items;
  size_t at = schedule->count++;
  for (; at > 0 && earlier(&item, &heap[(at - 1) / 2]); at = (at - 1) / 2) {
    heap[at] = heap[(at - 1) / 2];
  }
  heap[at] = item;
}

Held take_earliest(Schedule *schedule) {
  Held *heap = schedule->items, first = heap[0], last = heap[--schedule->count];
  size_t at = 0;
  for (size_t child; (child = 2 * at + 1) < schedule->count; at = child) {
    if (child + 1 < schedule->count && earlier(&heap[child + 1], &heap[child])) child++;
    if (!earlier(&heap[child], &last)) break;
    heap[at] = heap[child];
  }
  heap[at] = last;
  return first;
}
