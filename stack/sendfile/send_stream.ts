/**
 * One flow's output, from queued spans to acknowledged bytes.
 *
 *     spans --cut when the window opens--> ledger of chunks --acknowledged--> forgotten
 *                                            |  read, seal, transmit, free the buffer
 *                                            '- and the same again for bytes that are lost
 *
 * - Chunks are in stream order with no gaps, from the first unacknowledged byte to `#committed`.
 * - New bytes are transmitted in order, whatever order their reads finish in.
 * - No file byte waits in memory for its ACK, and none that a failed read left is sent.
 * - Where the window takes less than a good read, chunks are cut from bytes that were read ahead.
 */
import type { SealKey, TlsSession } from "../../crypto/types.ts";
import { Counter, Drop } from "../metrics.ts";
import type { Transport } from "../transport.ts";
import { blockFloor, Chunk } from "./chunk.ts";
import type { SendContext } from "./context.ts";
import { FULL_RECORD_BYTES, furthestEnd, idealEnd, recordBytesFor } from "./cut.ts";
import { Fetch, type FetchListener } from "./fetch.ts";
import { type Hold, ReadAhead } from "./read_ahead.ts";
import type { Task } from "./scheduler.ts";
import { Content, Span } from "./span.ts";
import { MEMORY_CHUNK_BYTES } from "./staging.ts";

export interface StreamOwner {
  readonly tls: TlsSession | null;
  /** Everything queued has been transmitted once. */
  onDrain(): void;
  /** The stream cannot go on, for the reason in a `Drop`. The owner must close it. */
  onStreamFailure(drop: number): void;
}

export class SendStream implements Task, FetchListener {
  awake = false;
  waiting = false;
  nextWaiting: Task | null = null;
  /** Application bytes that have been transmitted once. */
  sentBytes = 0;
  /** When the first of them since the last drain was, or -1. */
  firstByteAtMs = -1;

  readonly #context: SendContext;
  readonly #transport: Transport;
  readonly #owner: StreamOwner;
  #firstSpan: Span | null = null;
  #lastSpan: Span | null = null;
  #queuedBytes = 0;
  #firstChunk: Chunk | null = null;
  #lastChunk: Chunk | null = null;
  #chunks = 0;
  #ledgerBytes = 0;
  /** Fetches of new bytes, in stream order. */
  #firstFetch: Fetch | null = null;
  #lastFetch: Fetch | null = null;
  #reads = 0;
  /** Made when it is first needed. */
  #ahead: ReadAhead | null = null;
  #acknowledged = 0;
  #committed = 0;
  #capped = false;
  #phase: "open" | "ending" | "ended" | "closed" = "open";

  constructor(context: SendContext, transport: Transport, owner: StreamOwner) {
    this.#context = context;
    this.#transport = transport;
    this.#owner = owner;
  }

  queue(span: Span): void {
    if (this.#phase !== "open" || span.offset === span.end) return;
    span.file?.retain();
    if (this.#lastSpan === null) this.#firstSpan = span;
    else this.#lastSpan.next = span;
    this.#lastSpan = span;
    this.#queuedBytes += span.end - span.offset;
    this.#context.scheduler.wake(this);
  }

  /** Ends the stream after what is queued. */
  end(): void {
    if (this.#phase !== "open") return;
    this.#phase = "ending";
    this.#context.scheduler.wake(this);
  }

  /**
   * Forgets the spans that have no place in the stream yet. The handshake's stay while the stream
   * is open: they have their record numbers, so nothing could be read after a gap.
   */
  discardQueued(): void {
    this.#ahead?.clear();
    let span = this.#firstSpan;
    this.#firstSpan = this.#lastSpan = null;
    this.#queuedBytes = 0;
    while (span !== null) {
      const next: Span | null = span.next;
      span.next = null;
      span.file?.release();
      if (span.content === Content.Raw) this.queue(span);
      span = next;
    }
  }

  /** Lets go of everything. Reads in flight return their buffers when they finish. */
  close(): void {
    this.#phase = "closed";
    this.discardQueued();
    for (let fetch = this.#firstFetch; fetch !== null; fetch = fetch.next) fetch.release();
    this.#firstFetch = this.#lastFetch = null;
    this.onAcknowledged(Infinity);
  }

  onAcknowledged(position: number): void {
    this.#acknowledged = position;
    let chunk = this.#firstChunk;
    for (; chunk !== null && chunk.endPosition <= position; chunk = chunk.next) {
      chunk.release();
      this.#account(-1, chunk);
    }
    this.#firstChunk = chunk;
    if (chunk === null) this.#lastChunk = null;
    // A cut may have been waiting for exactly this, with the transport none the wiser.
    if (this.#firstSpan !== null) this.#context.scheduler.wake(this);
  }

  pump(): void {
    while (this.#phase !== "closed" && this.#resendNext());
    while (this.#phase !== "closed" && this.#cutNext());
    this.#transmitReady();
  }

  onFetched(fetch: Fetch, ok: boolean): void {
    // An ACK can overtake a refetch.
    if (this.#phase === "closed" || fetch.to <= this.#acknowledged) {
      fetch.release();
    } else if (!ok) {
      fetch.release();
      this.#owner.onStreamFailure(Drop.read_error);
    } else if (fetch.again) {
      this.#retransmit(fetch, false);
    } else {
      this.#transmitReady();
      if (this.#firstSpan !== null) this.#context.scheduler.wake(this);
    }
  }

  /** Starts on the first range that the transport has lost. Returns false if there is none. */
  #resendNext(): boolean {
    const transport = this.#transport;
    const lostBytes = transport.lostBytes();
    if (lostBytes === 0) return false;
    const from = transport.lostPosition;
    let chunk = this.#firstChunk!;
    while (chunk.endPosition <= from) chunk = chunk.next!;
    const hold = this.#ahead?.first ?? null;
    const held = chunk.file !== null && hold !== null && chunk.position >= hold.firstPosition;
    const reads = chunk.file !== null && !held;
    if (reads && !this.#context.scheduler.admit(this, chunk.file!.disk)) return false;

    const to = Math.min(from + lostBytes, chunk.endPosition);
    const fetch = new Fetch(this.#context, this, chunk, from, to, true);
    transport.commitResend(to - from);
    if (held) fetch.plaintext = hold.locate(chunk.sourceStart(from));
    if (reads) fetch.read();
    else this.#retransmit(fetch, held);
    return true;
  }

  #retransmit(fetch: Fetch, sealed: boolean): void {
    const staging = this.#context.staging;
    staging.begin();
    const same = sealed ? staging.addSealed(fetch) : staging.add(fetch);
    if (same) staging.send(this.#transport, fetch.from);
    fetch.release();
    if (!same) this.#owner.onStreamFailure(Drop.file_changed);
  }

  /** Cuts the next chunk, and sends it or starts its read. Returns false if the flow must wait. */
  #cutNext(): boolean {
    const { limits, ledgers } = this.#context;
    const span = this.#firstSpan;
    const hold = this.#ahead?.first ?? null;
    if (span === null) return false;
    if (hold === null) {
      if (this.waiting || this.#reads >= limits.readsPerConnection) return false;
    } else if (hold.state === "reading" || this.#reads > 0) {
      return false;
    } else if (hold.state === "failed") {
      this.#owner.onStreamFailure(Drop.read_error);
      return false;
    }
    // A full ledger wants nothing, or the transport would count on new bytes to probe a lost tail.
    const full = this.#chunks >= limits.chunksPerConnection || !ledgers.allows(this.#ledgerBytes);
    const grant = this.#transport.grant(full ? 0 : this.#queuedBytes, hold !== null);
    if (full || grant === 0) return false;

    const tls = span.content === Content.Raw ? null : this.#owner.tls;
    // An alert is the last record, and needs no new key.
    if (tls?.keyUpdateDue && span.content !== Content.Alert) return this.#updateKey(tls);
    const key = tls === null ? null : tls.sealKey;
    return hold === null
      ? this.#cutToFetch(span, grant, key)
      : this.#cutHeld(span, grant, key, hold);
  }

  /** Ends the chunk on a block boundary, so that no block is read twice. */
  #cutToFetch(span: Span, grant: number, key: SealKey | null): boolean {
    const { pool, scheduler } = this.#context;
    const recordBytes = recordBytesFor(key, grant);
    const capacity = span.file === null ? MEMORY_CHUNK_BYTES : pool.bufferBytes;
    let end = idealEnd(span, grant, capacity);
    const furthest = furthestEnd(span, this.#transport.room, key, recordBytes);
    if (end > furthest) {
      end = blockFloor(furthest);
      if (end <= span.offset) {
        // The window is short of a block. Wait while an ACK may open it, but never stall.
        if (this.#acknowledged < this.#committed) return false;
        end = Math.max(furthest, span.offset + 1);
      }
    }
    // An alert is never split between records (RFC 8446, section 5.1).
    if (span.content === Content.Alert) end = span.end;
    if (span.file !== null) {
      if (!scheduler.admit(this, span.file.disk)) return false;
      if (
        end < Math.min(span.end, span.offset + capacity / 2) && !this.#transport.takesLargeReads
      ) {
        this.#ahead ??= new ReadAhead(this.#context, this);
        if (this.#ahead.begin(span, grant)) return false;
      }
    }

    const fetch = this.#commit(span, end, key, recordBytes);
    if (span.file !== null) {
      this.#reads++;
      fetch.read();
    }
    this.#pass(span, end);
    return true;
  }

  /** Ends the chunk where the grant does, so that its segments are full, and sends it. */
  #cutHeld(span: Span, grant: number, key: SealKey | null, hold: Hold): boolean {
    const recordBytes = recordBytesFor(key, FULL_RECORD_BYTES);
    // To be sent again, a chunk must fit a read buffer.
    const most = Math.min(hold.end, blockFloor(span.offset) + this.#context.pool.bufferBytes);
    const end = Math.min(furthestEnd(span, grant, key, recordBytes), most);
    if (end <= span.offset && this.#acknowledged < this.#committed) return false;
    const fetch = this.#commit(span, Math.max(end, span.offset + 1), key, recordBytes);
    fetch.plaintext = hold.locate(span.offset);
    hold.firstPosition = Math.min(hold.firstPosition, fetch.from);
    this.#reads++;
    this.#pass(span, fetch.chunk.end);
    while (this.#firstFetch !== null) this.#transmitRun();
    this.#ahead!.advance(span);
    if (this.#firstSpan === null) this.#onDrained();
    return true;
  }

  /** The span has its place in the stream up to `end`. */
  #pass(span: Span, end: number): void {
    this.#queuedBytes -= end - span.offset;
    span.offset = end;
    if (end < span.end) return;
    span.file?.release();
    this.#firstSpan = span.next;
    if (span.next === null) this.#lastSpan = null;
  }

  /** Sends KeyUpdate as the old key's last record. The ledger keeps that key while it is needed. */
  #updateKey(tls: TlsSession): boolean {
    const key = tls.sealKey!;
    key.retain();
    const message = tls.updateKey();
    if (message !== null) {
      this.#commit(Span.of(Content.Handshake, message), message.length, key, key.maxPayloadBytes);
    }
    key.release();
    if (message === null) this.#owner.onStreamFailure(Drop.tls_record);
    return message !== null;
  }

  #commit(span: Span, end: number, key: SealKey | null, recordBytes: number): Fetch {
    const chunk = new Chunk(this.#committed, span, end, key, recordBytes);
    if (this.#lastChunk === null) this.#firstChunk = chunk;
    else this.#lastChunk.next = chunk;
    this.#lastChunk = chunk;
    this.#account(1, chunk);
    this.#committed = chunk.endPosition;
    this.#transport.commit(chunk.endPosition - chunk.position);

    const fetch = new Fetch(this.#context, this, chunk, chunk.position, chunk.endPosition, false);
    if (this.#lastFetch === null) this.#firstFetch = fetch;
    else this.#lastFetch.next = fetch;
    this.#lastFetch = fetch;

    const { rateCapBytesPerSecond: cap, rateBurstBytes } = this.#context.rateCap;
    if (cap !== undefined && !this.#capped && this.#committed >= rateBurstBytes) {
      this.#capped = true;
      this.#transport.capRate(cap);
    }
    return fetch;
  }

  #account(sign: 1 | -1, chunk: Chunk): void {
    const bytes = sign * chunk.memoryBytes;
    this.#chunks += sign;
    this.#ledgerBytes += bytes;
    this.#context.ledgers.used += bytes;
  }

  #transmitReady(): void {
    let sent = false;
    while (this.#canTransmit()) {
      this.#transmitRun();
      sent = true;
    }
    if (this.#firstSpan !== null || this.#firstFetch !== null) return;
    if (sent && this.#phase !== "closed") this.#onDrained();
    if (this.#phase === "ending" && this.#firstSpan === null) {
      this.#phase = "ended";
      this.#transport.finish();
    }
  }

  #onDrained(): void {
    this.#owner.onDrain();
    this.firstByteAtMs = -1;
  }

  #canTransmit(): boolean {
    const fetch = this.#firstFetch;
    if (fetch === null || fetch.reading) return false;
    if (fetch.chunk.file !== null) return true;
    // A response's header waits for the read behind it, so that both leave in one frame.
    if (fetch.next !== null) return !fetch.next.reading;
    return !this.waiting && this.#ahead?.first?.state !== "reading";
  }

  /** Transmits as many of the first fetches as are ready and fit one transmission. */
  #transmitRun(): void {
    const { staging, metrics, timers } = this.#context;
    const first = this.#firstFetch!;
    let rest: Fetch | null = first;
    let applicationBytes = 0;
    staging.begin();
    for (; rest !== null && !rest.reading && staging.hasRoom; rest = rest.next) {
      staging.add(rest);
      const chunk = rest.chunk;
      if (chunk.content === Content.Application) applicationBytes += chunk.end - chunk.offset;
      if (chunk.file !== null) this.#reads--;
    }
    staging.send(this.#transport, first.from);
    for (let fetch: Fetch | null = first; fetch !== rest; fetch = fetch!.next) fetch!.release();
    this.#firstFetch = rest;
    if (rest === null) this.#lastFetch = null;

    if (applicationBytes === 0) return;
    if (this.firstByteAtMs < 0) this.firstByteAtMs = timers.nowMs;
    this.sentBytes += applicationBytes;
    metrics.add(Counter.sentBytes, applicationBytes);
  }
}
