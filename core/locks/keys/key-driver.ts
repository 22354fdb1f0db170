// All that one sidecar does to one key goes through that key's driver, one request at a time. It
// decides its pending operations together on the item as last seen, and stores the result with a
// conditional write. Its waiters share one poll.
import type { LockDefinition } from '../../definitions/types.ts';
import { isPassing, quote, StoreError, TallylockError } from '../../errors.ts';
import { backoffMs, PATIENCE_MS, patienceMs } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { Item, ItemKey, Write } from '../../table.ts';
import { sweep } from '../rules/ending.ts';
import { promote } from '../rules/granting.ts';
import { decode, itemKey } from '../item/layout.ts';
import type { Operation } from './operation.ts';
import type { LockPorts } from '../ports.ts';
import type { SessionCache } from '../sessions/session-cache.ts';
import { draftOf, type KeyState, type Facts } from '../rules/state.ts';
import { planWrite } from '../item/writes.ts';

/** This many new waiters fit one update, whose cost grows with the item and not with the change. */
const OPERATIONS_PER_WRITE = 32;
/** A call may have spent its patience queueing, so fewer faults in a row do not fail it. */
const MIN_FAULTS = 3;
const RECENT_MS = 2000;
const MIN_POLL_MS = 100;
const MAX_POLL_MS = 500;
/**
 * For this long after a hand-over to this sidecar, new waiters are kept for the write of its
 * release. A write of their own would keep that release, and so the whole line, waiting.
 */
const PIGGYBACK_MS = 25;

export interface DriverHost {
  readonly ports: LockPorts;
  readonly sessionCache: SessionCache;
  /** A write of this driver took the key from one state to another. */
  wrote(before: KeyState, after: KeyState, item: Item): void;
  /** The driver has nothing to do, or has something to do again. */
  idled(driver: KeyDriver, idle: boolean): void;
}

interface Pending {
  readonly operation: Operation<unknown>;
  readonly resolve: (answer: never) => void;
  readonly reject: (error: unknown) => void;
  readonly submittedAt: number;
  /** After its caller was told of a failure, the operation is tried on while this holds. */
  readonly needed: (() => boolean) | undefined;
  /** The store has shown the key since it was submitted. */
  informed: boolean;
}

const poll: Operation<void> = { apply: () => undefined };

export class KeyDriver {
  readonly key: string;
  readonly itemKey: ItemKey;
  definition: LockDefinition;
  readonly #host: DriverHost;
  readonly #subscribers = new Map<() => void, ((error: unknown) => void) | undefined>();
  #pending: Pending[] = [];
  #driving = false;
  #state: KeyState | undefined;
  // Monotonic.
  #seenAt = -Infinity;
  #changedAt = -Infinity;
  #piggybackUntil = -Infinity;
  /** The store time of the latest write that may still land. */
  #doubtAt: number | undefined;
  #cancelPoll: (() => void) | undefined;
  #wake: (() => void) | undefined;

  constructor(host: DriverHost, definition: LockDefinition, key: string) {
    this.#host = host;
    this.definition = definition;
    this.key = key;
    this.itemKey = itemKey(definition.name, key);
  }

  /** The key as last seen in the store. */
  get state(): KeyState | undefined {
    return this.#state;
  }

  /** Whether any write of this driver may have left the claim in the store. */
  mayCarry(id: string): boolean {
    return this.#doubtAt !== undefined || this.#state?.claims.has(id) === true;
  }

  facts(): Facts {
    return this.#host.sessionCache.facts(this.definition);
  }

  run<T>(operation: Operation<T>, needed?: () => boolean): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const submittedAt = this.#now();
      this.#pending.push({ operation, resolve, reject, submittedAt, needed, informed: false });
      if (operation.urgent) this.#piggybackUntil = -Infinity;
      this.#wake?.();
      if (!this.#driving) void this.#drive();
    });
  }

  /** A waiter of this sidecar got the key. */
  handedOver(): void {
    this.#piggybackUntil = this.#now() + PIGGYBACK_MS;
  }

  /**
   * Polls the key, and calls back after each look at it, until the returned function is called.
   * `failed` hears when the key has been out of sight for as long as a call would keep trying.
   */
  subscribe(subscriber: () => void, failed?: (error: unknown) => void): () => void {
    this.#subscribers.set(subscriber, failed);
    this.#rest();
    return () => {
      this.#subscribers.delete(subscriber);
      this.#rest();
    };
  }

  /** A peer says that the key changed, and may have sent the item along. */
  hear(item: Item | undefined): void {
    const state = item && decode(item);
    if (!state || state.base !== this.#state?.base) return this.#poll();
    // Only ever forwards, so that a replayed message cannot bring back a hold.
    if (state.revision <= this.#state.revision) return;
    this.#see(state);
    this.#notify();
  }

  async #drive(): Promise<void> {
    const { runtime } = this.#host.ports;
    this.#driving = true;
    this.#rest();
    let setbacks = 0;
    let faults = 0;
    while (this.#pending.length > 0) {
      try {
        if (await this.#round(this.#nextBatch())) {
          setbacks = faults = 0;
          this.#notify();
        } else if (++setbacks > 3) {
          // Other sidecars keep winning the item. Jitter breaks the rhythm in which they do.
          this.#giveUp(this.#contended(), 2 * PATIENCE_MS);
          await sleep(runtime.clock, runtime.random.fraction() * Math.min(50, 2 * setbacks));
        }
      } catch (error) {
        if (!isPassing(error)) this.#fail(error, 0);
        else if (++faults >= MIN_FAULTS) this.#fail(error, patienceMs(error));
        if (this.#pending.length > 0) await sleep(runtime.clock, backoffMs(runtime, ++setbacks));
      }
    }
    this.#driving = false;
    this.#rest();
  }

  /** The oldest operations, and as many urgent ones from further back. */
  #nextBatch(): Pending[] {
    return this.#pending
      .filter(({ operation }, at) => at < OPERATIONS_PER_WRITE || operation.urgent)
      .slice(0, 2 * OPERATIONS_PER_WRITE);
  }

  /** Takes one step for these operations, and says whether they were answered. */
  async #round(batch: readonly Pending[]): Promise<boolean> {
    const { sessionCache, ports } = this.#host;
    const informed = batch.every((pending) => pending.informed);
    if (!informed) {
      const blind = this.#blindWrite(batch);
      if (blind || !this.#state) {
        await (blind ? this.#write(blind) : this.#read());
        return false;
      }
    }
    const unverified = sessionCache.unverified(this.#state, ports.storeClock.now().earliest);
    if (unverified.length > 0) await sessionCache.learn(unverified);

    const facts = this.facts();
    const stored = this.#state;
    const draft = draftOf(stored, facts.now);
    sweep(draft, facts);
    const replies = batch.map((pending) => decide(pending, draft, facts));
    promote(draft, facts);

    const planned = planWrite(this.itemKey, stored, draft, facts, this.#doubtAt);
    const piggybackMs = this.#piggybackUntil - this.#now();
    if (planned?.joinOnly && piggybackMs > 0 && batch.length === this.#pending.length) {
      await this.#nextOperation(piggybackMs);
      return this.#round(this.#nextBatch());
    }
    if (planned) {
      if (!(await this.#write(planned.write, stored)) || planned.joinOnly) return false;
      const doubted = this.#doubtAt !== undefined;
      this.#doubtAt = undefined;
      if (joinedUnseen(draft, this.#state)) {
        // It may be our own doubtful join, which these operations must then take back.
        if (doubted) return false;
        // The waiter may be due, and should not have to wait for a poll.
        this.#poll(true);
      }
    } else if (!informed) {
      // Or each arrival during a read would keep all before it waiting for one more.
      const ready = batch.filter((pending) => pending.informed);
      if (ready.length > 0) return this.#round(ready);
      await this.#read();
      return false;
    }
    const answered = new Set(batch);
    this.#pending = this.#pending.filter((pending) => !answered.has(pending));
    for (const reply of replies) reply();
    return true;
  }

  #nextOperation(withinMs: number): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = (): void => {
        this.#wake = undefined;
        cancel();
        resolve();
      };
      const cancel = this.#host.ports.runtime.clock.after(withinMs, this.#wake);
    });
  }

  #blindWrite([only, second]: readonly Pending[]): Write | undefined {
    if (second || this.#doubtAt !== undefined) return undefined;
    const recent = this.#now() - this.#seenAt < RECENT_MS;
    const seen = this.#state && { state: this.#state, recent };
    return only?.operation.blind?.(this.itemKey, seen, this.facts());
  }

  async #read(): Promise<void> {
    const asking = [...this.#pending];
    this.#learn(await this.#host.ports.table.get(this.itemKey), asking);
  }

  async #write(write: Write, before?: KeyState): Promise<boolean> {
    const { table, storeClock } = this.#host.ports;
    const asking = [...this.#pending];
    // No earlier than the time that the write was planned with: no reply has come in between.
    const { latest } = storeClock.now();
    try {
      const { applied, item } = await table.write(write);
      const after = this.#learn(item, asking);
      if (applied && before && after && item) this.#host.wrote(before, after, item);
      return applied;
    } catch (error) {
      if (error instanceof StoreError && error.fault === 'ambiguous') {
        this.#doubtAt = Math.max(this.#doubtAt ?? 0, latest);
      }
      throw error;
    }
  }

  #learn(item: Item | undefined, asking: readonly Pending[]): KeyState | undefined {
    const state = item && decode(item);
    const known = this.#state;
    // A datagram may have brought a later state while the request was under way.
    const overtaken =
      state && known && state.base === known.base && state.revision < known.revision;
    if (!overtaken) this.#see(state);
    for (const pending of asking) pending.informed = true;
    return state;
  }

  #see(state: KeyState | undefined): void {
    this.#seenAt = this.#now();
    if (state?.revision !== this.#state?.revision) this.#changedAt = this.#seenAt;
    this.#state = state;
  }

  #notify(): void {
    for (const subscriber of this.#subscribers.keys()) subscriber();
  }

  #fail(error: unknown, afterMs: number): void {
    this.#giveUp(error, afterMs);
    if (this.#now() - this.#seenAt < afterMs) return;
    for (const failed of this.#subscribers.values()) failed?.(error);
  }

  #giveUp(error: unknown, afterMs: number): void {
    this.#pending = this.#pending.filter((pending) => {
      if (this.#now() - pending.submittedAt < afterMs) return true;
      pending.reject(error);
      return pending.needed?.() ?? false;
    });
  }

  #contended(): TallylockError {
    const message = `key ${quote(this.key)} changes too fast for this sidecar to get a write in`;
    return new TallylockError('unavailable', `${message}; try again`);
  }

  /** With `informed`, decides again on what was just seen, without a read. */
  #poll(informed = false): void {
    const ignore = (): void => undefined;
    if (!informed && this.#pending.some((pending) => !pending.informed)) return;
    this.run(poll).catch(ignore);
    const added = this.#pending.at(-1);
    if (added && informed) added.informed = true;
  }

  /** Sets the next poll, which comes sooner on a key that changed lately. */
  #rest(): void {
    const { clock } = this.#host.ports.runtime;
    this.#cancelPoll?.();
    this.#cancelPoll = undefined;
    this.#host.idled(this, !this.#driving && this.#subscribers.size === 0);
    if (this.#driving || this.#subscribers.size === 0) return;
    const quietMs = this.#now() - this.#changedAt;
    const everyMs = Math.min(MAX_POLL_MS, Math.max(MIN_POLL_MS, quietMs / 4));
    const dueMs = this.#seenAt + everyMs - this.#now();
    this.#cancelPoll = clock.after(dueMs > 0 ? dueMs : MIN_POLL_MS, () => {
      if (this.#now() - this.#seenAt < MIN_POLL_MS / 2) this.#rest();
      else this.#poll();
    });
  }

  #now(): number {
    return this.#host.ports.runtime.clock.now();
  }
}

/** A join leaves the revision alone, so a write can apply without having known of it. */
function joinedUnseen(draft: KeyState, written: KeyState | undefined): boolean {
  return [...(written?.claims.keys() ?? [])].some((id) => !draft.claims.has(id));
}

function decide(pending: Pending, draft: KeyState, facts: Facts): () => void {
  try {
    const answer = pending.operation.apply(draft, facts);
    return () => pending.resolve(answer as never);
  } catch (error) {
    return () => pending.reject(error);
  }
}
