import type { BufferPool, DiskWindow } from "../../storage/types.ts";

/** Something that sends: it is in each of the scheduler's queues at most once. */
export interface Task {
  /** The scheduler's own marks. */
  awake: boolean;
  waiting: boolean;
  nextWaiting: Task | null;
  /** Starts whatever reads and sends are possible now. */
  pump(): void;
}

/** The tasks that wait for one disk, first come first served. */
interface Lane {
  readonly disk: DiskWindow;
  head: Task | null;
  tail: Task | null;
}

/**
 * Decides which flow runs next. However many ACKs a flow got, it is looked at once. When buffers or
 * a disk's window run out, flows take turns of one read each, and a slow disk delays only its own.
 */
export class Scheduler {
  readonly #pool: BufferPool;
  readonly #awake: (Task | null)[] = [];
  #awakeCount = 0;
  readonly #lanes: (Lane | undefined)[] = [];
  #nextLane = 0;
  #waitingCount = 0;
  /** The task that has come to the head of its lane and not yet used its turn. */
  #turn: Task | null = null;

  constructor(pool: BufferPool) {
    this.#pool = pool;
  }

  /** Whether `run` has something to do. */
  get busy(): boolean {
    if (this.#awakeCount > 0) return true;
    if (this.#waitingCount === 0) return false;
    for (const lane of this.#lanes) if (this.#canServe(lane)) return true;
    return false;
  }

  get queueing(): boolean {
    return this.#waitingCount > 0;
  }

  /** Has the task pumped by the next `run`. */
  wake(task: Task): void {
    if (task.awake) return;
    task.awake = true;
    this.#awake[this.#awakeCount++] = task;
  }

  /** Whether the task may start one read now. If not, it is pumped when its turn comes. */
  admit(task: Task, disk: DiskWindow): boolean {
    if (task.waiting) return false;
    const lane = this.#lanes[disk.index] ??= { disk, head: null, tail: null };
    if ((lane.head === null || this.#turn === task) && this.#pool.available > 0 && !disk.full) {
      this.#turn = null;
      return true;
    }
    task.waiting = true;
    this.#waitingCount++;
    if (lane.tail === null) lane.head = task;
    else lane.tail.nextWaiting = task;
    lane.tail = task;
    return false;
  }

  /** Whether a read that nobody is waiting for may start, without passing anyone. */
  isFree(disk: DiskWindow): boolean {
    return (this.#lanes[disk.index]?.head ?? null) === null && !disk.full;
  }

  /** Serves those who waited, then those who woke. Tasks that wake meanwhile wait for the next. */
  run(): void {
    const count = this.#awakeCount;
    if (this.#waitingCount > 0) this.#serveLanes();
    const awake = this.#awake;
    for (let i = 0; i < count; i++) {
      const task = awake[i]!;
      task.awake = false;
      task.pump();
    }
    const woken = this.#awakeCount - count;
    for (let i = 0; i < this.#awakeCount; i++) awake[i] = i < woken ? awake[count + i] : null;
    this.#awakeCount = woken;
  }

  #serveLanes(): void {
    const lanes = this.#lanes;
    for (let passed = 0; passed < lanes.length && this.#pool.available > 0;) {
      const lane = lanes[this.#nextLane];
      this.#nextLane = (this.#nextLane + 1) % lanes.length;
      if (!this.#canServe(lane)) {
        passed++;
        continue;
      }
      passed = 0;
      const task = lane.head!;
      lane.head = task.nextWaiting;
      if (lane.head === null) lane.tail = null;
      task.nextWaiting = null;
      task.waiting = false;
      this.#waitingCount--;
      this.#turn = task;
      task.pump();
      this.#turn = null;
    }
  }

  #canServe(lane: Lane | undefined): lane is Lane {
    return lane !== undefined && lane.head !== null && !lane.disk.full && this.#pool.available > 0;
  }
}
