/** The lookups of one place: a few on its threads, and a bounded queue behind them. */
import { Command, type CommandListener, type Driver, Operation } from "../queue/driver.ts";
import type { LookupRecord, Progress } from "./record.ts";

export const LOOKUPS_IN_FLIGHT = 16;

/** `enum purpose` of `ffi/c/directory.c`. */
export const Purpose = Object.freeze({ read: 0, describe: 1, list: 2 });

/** A name on its way from place to place. */
export class Question<Asker> {
  readonly name: string;
  readonly purpose: number;
  readonly asker: Asker;
  /** When a thread first took it up. */
  begunAtMs = 0.5;
  /** Set when it first needs a remote mount. */
  deadlineMs = Infinity;
  progress: Progress | null = null;
  next: Question<Asker> | null = null;

  constructor(name: string, purpose: number, asker: Asker) {
    this.name = name;
    this.purpose = purpose;
    this.asker = asker;
  }
}

export interface LookupContext<Asker> {
  readonly driver: Driver;
  readonly waitingLookups: number;
  newRecord(): LookupRecord;
  /** `record` is good only during the call. Returns whether further lookups may start. */
  onLookedUp(question: Question<Asker>, record: LookupRecord, result: number, at: number): boolean;
}

class Lookup<Asker> extends Command {
  readonly record: LookupRecord;
  question: Question<Asker> | null = null;

  constructor(listener: CommandListener, lane: number, record: LookupRecord) {
    super(listener);
    this.operation = Operation.lookup;
    this.lane = lane;
    this.buffer = record.at;
    this.record = record;
  }
}

export class Lookups<Asker> implements CommandListener {
  /** The place that these threads may enter. It changes only while `idle`. */
  place = 0;
  readonly #context: LookupContext<Asker>;
  readonly #lane: number;
  readonly #free: Lookup<Asker>[] = [];
  #inFlight = 0;
  #first: Question<Asker> | null = null;
  #last: Question<Asker> | null = null;
  #waitingCount = 0;

  constructor(context: LookupContext<Asker>, lane: number) {
    this.#context = context;
    this.#lane = lane;
  }

  get idle(): boolean {
    return this.#inFlight === 0;
  }

  /** Returns false if too many are waiting. */
  add(question: Question<Asker>): boolean {
    if (this.#waitingCount >= this.#context.waitingLookups) return false;
    this.#waitingCount++;
    if (this.#first === null) this.#first = question;
    else this.#last!.next = question;
    this.#last = question;
    this.#start();
    return true;
  }

  /** Takes out the question that has waited longest, if its deadline has passed. */
  takeOverdue(nowMs: number): Question<Asker> | null {
    return this.#first !== null && this.#first.deadlineMs <= nowMs ? this.#shift() : null;
  }

  onResult(command: Command, result: number): void {
    const lookup = command as Lookup<Asker>;
    const goOn = this.#context.onLookedUp(lookup.question!, lookup.record, result, this.place);
    lookup.question = null;
    this.#free.push(lookup);
    this.#inFlight--;
    if (goOn) this.#start();
  }

  #shift(): Question<Asker> {
    const question = this.#first!;
    this.#first = question.next;
    question.next = null;
    this.#waitingCount--;
    return question;
  }

  #start(): void {
    while (this.#first !== null && this.#inFlight < LOOKUPS_IN_FLIGHT) {
      const lookup = this.#free.pop() ?? new Lookup(this, this.#lane, this.#context.newRecord());
      const question = lookup.question = this.#shift();
      const nowMs = performance.now();
      if (question.progress === null) question.begunAtMs = nowMs;
      lookup.record.setName(question.name);
      lookup.record.setProgress(question.progress);
      lookup.length = question.purpose;
      lookup.subject = this.place;
      lookup.patienceMs = this.place === 0
        ? 0
        : Math.max(1, Math.ceil(question.deadlineMs - nowMs));
      this.#inFlight++;
      this.#context.driver.push(lookup);
    }
  }
}
