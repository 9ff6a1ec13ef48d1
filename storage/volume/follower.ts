/**
 * The main thread's part in serving a volume. It watches for commits, publishes each to the workers,
 * and tells writers which removed files are still being sent.
 */
import type { DiskHandle, Log, QueueKind } from "../queue/types.ts";
import type { Listing } from "../types.ts";
import { type Access, accessOpened, pinNewest } from "./access.ts";
import type { VolumePlan } from "./catalogue.ts";
import { BLOCK_BYTES, type Commit } from "./format.ts";
import type { Snapshot } from "./loader.ts";
import { Mode, Region } from "./locks.ts";
import { hasChanged, readState, type VolumeState } from "./members.ts";
import { TimeSlice } from "./pace.ts";
import { createPinMemory, pinnedAmong } from "./pins.ts";
import { withdrawIndex } from "./shared_index.ts";

/** Each poll asks for a writer's lock, which costs one system call. */
const POLL_MS = 100;
/** A writer that was killed just after its commit leaves no lock, so the disk is read as well. */
const POLLS_PER_READ = 20;

/** Whether the disks hold something that no writer can have made of the commit `served`. */
function isOverwritten({ commit, members, faults }: VolumeState, served: Commit): boolean {
  if (commit.volumeId !== served.volumeId) return true;
  if (commit.id !== served.id) return commit.sequence <= served.sequence;
  // With every member there, such a fault means that one is a stale copy.
  return !members.includes(undefined) && faults.some(({ code }) => code === "members");
}

export class VolumeFollower implements AsyncDisposable {
  readonly plan: VolumePlan;
  readonly #access: Access;
  readonly #log: Log;
  readonly #header = new Uint8Array(BLOCK_BYTES);
  /** The serial numbers of removed files that are locked. */
  readonly #held = new Set<number>();
  #snapshot: Snapshot;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  #polls = 0;
  #stopped = false;
  #withdrawn = false;
  #lastFailure = "";

  /** The disks must stay open until the follower has been disposed. */
  static async open(
    disks: { kind: QueueKind; handles: readonly DiskHandle[] },
    log: Log,
  ): Promise<VolumeFollower> {
    using resources = new DisposableStack();
    const access = resources.use(accessOpened(disks, false));
    const snapshot = await pinNewest(access, { region: Region.served });
    resources.move();
    return new VolumeFollower(access, snapshot, log);
  }

  private constructor(access: Access, snapshot: Snapshot, log: Log) {
    this.#access = access;
    this.#snapshot = snapshot;
    this.#log = log;
    this.plan = {
      index: access.loader.memory,
      pins: createPinMemory(),
      diskOfMember: snapshot.state.members.map((member) => access.devices.indexOf(member!.device)),
    };
    this.#schedule();
  }

  /** Up to `limit` wanted files, sorted by name. If there are more, these are the oldest. */
  list(limit: number, wanted: (name: string) => boolean = () => true): Promise<Listing> {
    return this.#inTurn(async () => {
      if (this.#withdrawn) return { files: [], truncated: false };
      const { view } = this.#snapshot;
      const { records } = view;
      const files: Listing["files"][number][] = [];
      const slice = new TimeSlice();
      let truncated = false;
      for (const record of view.liveRecords()) {
        if (slice.spent) await slice.next();
        const name = records.name(record);
        if (!wanted(name)) continue;
        if ((truncated = files.length === limit)) break;
        files.push({ name, size: records.size(record), modifiedMs: records.stamp(record) });
      }
      return { files: files.sort((a, b) => a.name < b.name ? -1 : 1), truncated };
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stopped = true;
    clearTimeout(this.#timer);
    await this.#turn;
    this.#access[Symbol.dispose]();
  }

  #schedule(): void {
    if (this.#stopped || this.#withdrawn) return;
    this.#timer = setTimeout(() => this.#inTurn(() => this.#poll()), POLL_MS);
  }

  /** A snapshot is good only until the next is loaded, so listing and polling take turns. */
  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }

  async #poll(): Promise<void> {
    try {
      this.#releaseFinished();
      const due = ++this.#polls % POLLS_PER_READ === 0;
      if (due || (this.#lastFailure === "" && this.#access.locks.others(Region.news).length > 0)) {
        if (await this.#hasChanged()) await this.#follow();
        this.#lastFailure = "";
      }
    } catch (error) {
      const { message } = error as Error;
      if (message !== this.#lastFailure) {
        this.#log(`Cannot follow the volume's updates, and serves it as it was: ${message}`);
      }
      this.#lastFailure = message;
    }
    this.#schedule();
  }

  async #hasChanged(): Promise<boolean> {
    for (const device of this.#access.devices) {
      if (await hasChanged(device, this.#snapshot.state.commit.id, this.#header)) return true;
    }
    return false;
  }

  /** One member may lag in the middle of a commit, so only all the headers together can tell. */
  async #follow(): Promise<void> {
    const served = this.#snapshot.state.commit;
    const state = await readState(this.#access.devices, true).catch((error) => {
      if (error.code === "foreign") return undefined;
      throw error;
    });
    if (state === undefined || isOverwritten(state, served)) return this.#withdraw();
    if (state.faults.length > 0) throw state.faults[0];
    if (state.commit.id !== served.id) await this.#advance();
  }

  #withdraw(): void {
    this.#withdrawn = true;
    withdrawIndex(this.plan.index);
    this.#log("A disk of the volume was overwritten, so no file is served: restart the server");
  }

  async #advance(): Promise<void> {
    const { locks } = this.#access;
    const held = this.#snapshot.state.commit.sequence;
    this.#snapshot = await pinNewest(this.#access, { region: Region.served, held });
    // The old commit is still locked, so even a fresh log names each of its files that has gone.
    const { view, from } = this.#snapshot;
    const retired = new Set(view.retiredRecords(from).map((record) => view.records.serial(record)));
    for (const serial of pinnedAmong(this.plan.pins, retired)) {
      locks.share(Region.files, serial);
      this.#held.add(serial);
    }
    locks.set(Mode.none, Region.served, held);
  }

  /** No lookup finds a removed file, so once its last pin has gone it is never read again. */
  #releaseFinished(): void {
    if (this.#held.size === 0) return;
    for (const serial of this.#held.difference(pinnedAmong(this.plan.pins, this.#held))) {
      this.#access.locks.set(Mode.none, Region.files, serial);
      this.#held.delete(serial);
    }
  }
}
