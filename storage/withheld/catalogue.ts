/** A directory's catalogue, in which the withheld files seem not to exist. */
import { identity } from "../../ffi/identity.ts";
import { cString } from "../../ffi/system.ts";
import { type Catalogue, IDENTITY_WORDS, type OpenFailure } from "../types.ts";
import type { OpenFile, OpenListener } from "../types.ts";
import { hasRow, ROW_WORDS, type WithheldPlan } from "./plan.ts";

/** A ctime comes from a clock that may be a tick behind. */
const CLOCK_SLACK_MS = 20;

class Screen implements OpenListener {
  readonly #owner: WithholdingCatalogue;
  readonly #listener: OpenListener;

  constructor(owner: WithholdingCatalogue, listener: OpenListener) {
    this.#owner = owner;
    this.#listener = listener;
  }

  onOpen(file: OpenFile): void {
    if (!this.#owner.withholds(file)) return this.#listener.onOpen(file);
    file.release();
    this.#listener.onOpenFailed("missing");
  }

  onOpenFailed(failure: OpenFailure): void {
    this.#listener.onOpenFailed(failure);
  }
}

export class WithholdingCatalogue implements Catalogue {
  readonly #inner: Catalogue;
  readonly #names: RegExp | null;
  readonly #table: Int32Array;
  readonly #rowCount: Int32Array;
  readonly #paths: readonly Uint8Array<ArrayBuffer>[];
  /** What each of `#paths` named at `#lookedAtMs`. */
  readonly #seen: Int32Array<ArrayBuffer>;
  #lookedAtMs = 0;
  readonly #words = new Int32Array(IDENTITY_WORDS);

  constructor(inner: Catalogue, plan: WithheldPlan) {
    this.#inner = inner;
    this.#names = plan.names === null ? null : new RegExp(plan.names);
    this.#table = new Int32Array(plan.table);
    this.#rowCount = new Int32Array(plan.rowCount);
    this.#paths = plan.localPaths.map((path) => cString(path));
    this.#seen = new Int32Array(this.#paths.length * ROW_WORDS);
    this.#look();
  }

  open(name: string, listener: OpenListener): void {
    if (this.#names?.test(name)) listener.onOpenFailed("missing");
    else this.#inner.open(name, new Screen(this, listener));
  }

  /** A directory's file identifies itself by a row, then its ctime, even while it is changing. */
  withholds(file: OpenFile): boolean {
    const words = this.#words;
    file.identify!(words);
    const changedMs = (words[ROW_WORDS + 1] * 2 ** 32 + (words[ROW_WORDS] >>> 0)) / 1e6;
    // A time that lies ahead is another machine's, and would cost a look at every request.
    if (changedMs >= this.#lookedAtMs - CLOCK_SLACK_MS && changedMs <= Date.now() + 1) this.#look();
    return hasRow(this.#table, Atomics.load(this.#rowCount, 0), words) ||
      hasRow(this.#seen, this.#paths.length, words);
  }

  #look(): void {
    this.#lookedAtMs = Date.now();
    this.#paths.forEach((path, row) => {
      identity().ps_identity_of(path, this.#seen.subarray(row * ROW_WORDS));
    });
  }
}
