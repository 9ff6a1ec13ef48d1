/**
 * Looks names up on threads, and keeps each remote mount apart from all else.
 *
 * A place is either all the local file systems, or one mount that may wait for a network or another
 * process. A lookup starts on the local threads. Just before its path would enter a remote mount, it
 * comes back and joins that mount's queue. So no thread waits for a place other than its own, and a
 * mount is known from the first request that needs it.
 */
import type { Arena } from "../../ffi/arena.ts";
import { disk, Errno } from "../../ffi/disk.ts";
import { system } from "../../ffi/system.ts";
import { Command, type ExpiringDriver, Lane, Operation } from "../queue/driver.ts";
import type { Log } from "../queue/types.ts";
import { type LookupContext, Lookups, LOOKUPS_IN_FLIGHT, Question } from "./lookups.ts";
import { laneOfMount, Mount, type MountContext } from "./mount.ts";
import { LookupRecord, RECORD_BYTES } from "./record.ts";

/** Remote mounts in use at once. */
const MAX_MOUNTS = 64;
const CHECK_INTERVAL_MS = 100;
/** With room for alignment and a guard. A record's pages cost memory only once it is used. */
export const PLACES_ARENA_BYTES: number = (1 + MAX_MOUNTS) * LOOKUPS_IN_FLIGHT *
  (RECORD_BYTES + 72);

export interface PlacesOptions {
  readonly root: bigint;
  readonly waitingLookups: number;
  readonly mountTimeoutMs: number;
  readonly readsPerDisk: number;
  /** The reads that all mounts together may have in flight. */
  readonly mountBuffers: number;
  readonly log: Log;
}

export interface PlacesListener<Asker> {
  /** `record` is good only during the call. Only `mount`, if there is one, may touch `fd`. */
  onFound(name: string, asker: Asker, fd: number, record: LookupRecord, mount: Mount | null): void;
  /** ETIMEDOUT: a mount is out of reach. EBUSY: a limit on lookups or mounts was reached. */
  onNotFound(name: string, asker: Asker, errno: number): void;
}

interface Slot<Asker> {
  readonly mount: Mount;
  readonly lookups: Lookups<Asker>;
}

export class Places<Asker> implements LookupContext<Asker>, MountContext {
  readonly driver: ExpiringDriver;
  readonly waitingLookups: number;
  readonly timeoutMs: number;
  readonly readsPerDisk: number;
  readonly log: Log;
  spareBuffers: number;
  stopped = false;
  /** The root was what its path named at this time or later. Every lookup here sees to that. */
  rootCheckedAtMs: number = performance.now();
  readonly #arena: Arena;
  readonly #root: bigint;
  readonly #listener: PlacesListener<Asker>;
  readonly #local: Lookups<Asker> = new Lookups(this, Lane.lookups);
  readonly #slots: Slot<Asker>[] = [];
  readonly #alarm = new Command({ onResult: () => this.#check() });
  #alarmSet = false;

  constructor(
    arena: Arena,
    driver: ExpiringDriver,
    listener: PlacesListener<Asker>,
    options: PlacesOptions,
  ) {
    this.driver = driver;
    this.waitingLookups = options.waitingLookups;
    this.timeoutMs = options.mountTimeoutMs;
    this.readsPerDisk = options.readsPerDisk;
    this.log = options.log;
    this.spareBuffers = options.mountBuffers;
    this.#arena = arena;
    this.#root = options.root;
    this.#listener = listener;
    this.#alarm.operation = Operation.sleep;
    this.#alarm.lane = Lane.chores;
    this.#alarm.length = CHECK_INTERVAL_MS;
  }

  /** `name` must fit a record, and have no ".." in it. */
  lookUp(name: string, purpose: number, asker: Asker): void {
    if (this.#local.add(new Question(name, purpose, asker))) return;
    this.#listener.onNotFound(name, asker, Errno.EBUSY);
  }

  /** Call it before disposing of the driver. No listener is called afterwards. */
  stop(): void {
    this.stopped = true;
  }

  newRecord(): LookupRecord {
    return new LookupRecord(this.#arena, this.#root);
  }

  watch(): void {
    if (this.#alarmSet || this.stopped) return;
    this.#alarmSet = true;
    this.driver.push(this.#alarm);
  }

  onLookedUp(question: Question<Asker>, record: LookupRecord, result: number, at: number): boolean {
    if (this.stopped) {
      if (result >= 0) (record.place === 0 ? system().ps_close : disk().ps_close_apart)(result);
      return false;
    }
    const { name, asker } = question;
    if (record.rootFound) this.rootCheckedAtMs = Math.max(this.rootCheckedAtMs, question.begunAtMs);
    const moves = result === -Errno.EREMCHG && record.place !== at && record.place !== 0;
    if (at !== 0 && this.#slotOf(at)!.mount.note(result)) result = -Errno.ETIMEDOUT;
    if (moves) {
      if (!this.#move(question, record)) this.#listener.onNotFound(name, asker, Errno.EBUSY);
    } else if (result < 0) {
      this.#listener.onNotFound(name, asker, -result);
    } else {
      const slot = record.place === 0 ? null : this.#claim(record);
      if (slot !== undefined) {
        this.#listener.onFound(name, asker, result, record, slot && slot.mount);
      } else {
        disk().ps_close_apart(result);
        this.#listener.onNotFound(name, asker, Errno.EBUSY);
      }
    }
    return true;
  }

  #move(question: Question<Asker>, record: LookupRecord): boolean {
    question.progress = record.progress();
    question.deadlineMs = Math.min(question.deadlineMs, performance.now() + this.timeoutMs);
    this.watch();
    return this.#claim(record)?.lookups.add(question) ?? false;
  }

  #slotOf(place: number): Slot<Asker> | undefined {
    return this.#slots.find(({ lookups }) => lookups.place === place);
  }

  /** The slot of the record's mount. Undefined if it has none, and all are in use. */
  #claim(record: LookupRecord): Slot<Asker> | undefined {
    const slots = this.#slots;
    let slot = this.#slotOf(record.place);
    if (slot === undefined && slots.length < MAX_MOUNTS) {
      const lookups = new Lookups(this, laneOfMount(slots.length));
      slots.push(slot = { mount: new Mount(this, slots.length), lookups });
    }
    slot ??= slots.find(({ mount, lookups }) => lookups.idle && !mount.busy && mount.files === 0);
    if (slot === undefined) return undefined;
    slot.lookups.place = record.place;
    slot.mount.path = record.mountPoint();
    return slot;
  }

  #check(): void {
    this.#alarmSet = false;
    if (this.stopped) return;
    const nowMs = performance.now();
    for (const { mount, lookups } of this.#slots) {
      if (lookups.idle && !mount.busy) continue;
      this.watch();
      mount.check();
      for (let late; (late = lookups.takeOverdue(nowMs)) !== null;) {
        mount.note(-Errno.ETIMEDOUT);
        this.#listener.onNotFound(late.name, late.asker, Errno.ETIMEDOUT);
      }
    }
  }
}
