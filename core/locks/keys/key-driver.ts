// All that one sidecar does to one key goes through that key's driver, one request at a time. It
// decides on the item as last seen (decision.ts), sends the write, and tries again if that fails.
import type { LockDefinition } from '../../definitions/types.ts';
import { hasFault, isPassing, quote, TallylockError } from '../../errors.ts';
import { PATIENCE_MS, patienceMs } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { Item, ItemKey, Write } from '../../table.ts';
import { decode, itemKey } from '../item/layout.ts';
import { fenceWrite } from '../item/own-writes.ts';
import { hedged, pauseMs } from '../pacing.ts';
import type { LockPorts } from '../ports.ts';
import { inOrder } from '../rules/queue.ts';
import { waitersOf, type Claim, type Facts, type KeyState } from '../rules/state.ts';
import { announce } from '../sessions/messages.ts';
import type { SessionCache } from '../sessions/session-cache.ts';
import { giveUp, nextBatch, type Pending } from './batching.ts';
import { decide, decideAlone, decideToJoin } from './decision.ts';
import type { Answer, Operation } from './operation.ts';
import { Poller } from './polling.ts';

/** A call may have spent its patience queueing, so fewer faults in a row do not fail it. */
const MIN_FAULTS = 3;
const RECENT_MS = 2000;
/**
 * For this long after a hand-over to this sidecar, new waiters are kept for the write of its
 * release. A write of their own would keep that release, and so the whole line, waiting.
 */
const PIGGYBACK_MS = 25;
/** The heartbeat behind a claim this new has not lapsed, or can be found out a moment later. */
const NEW_CLAIM_MS = 1000;

export interface DriverHost {
  readonly ports: LockPorts;
  readonly sessionCache: SessionCache;
  /** The driver has nothing to do, or has something to do again. */
  idled(driver: KeyDriver, idle: boolean): void;
}

export class KeyDriver {
  readonly key: string;
  readonly itemKey: ItemKey;
  definition: LockDefinition;
  readonly #host: DriverHost;
  readonly #poller = new Poller();
  #pending: Pending[] = [];
  #driving = false;
  #state: KeyState | undefined;
  #item: Item | undefined;
  #piggybackUntil = -Infinity;
  /** The store time of the latest write that may still land. */
  #doubtAt: number | undefined;
  #wake: AbortController | undefined;
  /** Ends a pause after a failure. */
  #hurry: AbortController | undefined;
  /** How many writes in a row have lost the revision to another sidecar. */
  #lostRaces = 0;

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

  /** The same, with how long ago that was. */
  seen(): { state: KeyState; ageMs: number } | undefined {
    return this.#state && { state: this.#state, ageMs: this.#now() - this.#poller.seenAt };
  }

  /** The same as it is stored, while the key has a long line. */
  get item(): Item | undefined {
    return this.#item;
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
      const settle = (answer: Answer): void =>
        'error' in answer ? reject(answer.error) : resolve(answer.value as T);
      this.#pending.push({ operation, settle, submittedAt: this.#now(), needed, informed: false });
      if (operation.urgent) {
        this.#piggybackUntil = -Infinity;
        this.#hurry?.abort();
      }
      this.#wake?.abort();
      if (!this.#driving) void this.#drive();
    });
  }

  /** A waiter of this sidecar got the key. */
  handedOver(): void {
    this.#piggybackUntil = this.#now() + PIGGYBACK_MS;
    // The release will need to know where the next waiter is.
    const next = this.#state ? inOrder([], waitersOf(this.#state)).slice(0, 1) : [];
    this.#verify(next)?.catch(() => undefined);
  }

  /**
   * Polls the key, and calls back after each look at it, until the returned function is called.
   * `failed` hears when the key has been out of sight for as long as a call would keep trying.
   */
  subscribe(subscriber: () => void, failed?: (error: unknown) => void): () => void {
    this.#poller.subscribers.set(subscriber, failed);
    this.#rest();
    return () => {
      this.#poller.subscribers.delete(subscriber);
      this.#rest();
    };
  }

  /** A peer says that the key changed, and may have sent the item along. */
  hear(item: Item | undefined): void {
    const state = item && decode(item);
    if (!state || state.base !== this.#state?.base) return this.#poll();
    // Only ever forwards, so that a replayed message cannot bring back a hold.
    if (!isLater(state, this.#state)) return;
    this.#see(state, item);
    this.#poller.notify();
  }

  async #drive(): Promise<void> {
    const { runtime } = this.#host.ports;
    this.#driving = true;
    this.#rest();
    let setbacks = 0;
    let faults = 0;
    while (this.#pending.length > 0) {
      try {
        if (await this.#round(nextBatch(this.#pending))) {
          setbacks = faults = 0;
          this.#poller.notify();
        } else if (++setbacks > 3) {
          // Other sidecars keep winning the item. Jitter breaks the rhythm in which they do.
          const message = `key ${quote(this.key)} changes too fast for this sidecar to get a write in`;
          const error = new TallylockError('unavailable', `${message}; try again`);
          this.#pending = giveUp(this.#pending, error, this.#now() - 2 * PATIENCE_MS);
          await sleep(runtime.clock, runtime.random.fraction() * Math.min(50, 2 * setbacks));
        }
      } catch (error) {
        if (!isPassing(error)) this.#fail(error, 0);
        else if (++faults >= MIN_FAULTS) this.#fail(error, patienceMs(error));
        if (this.#pending.length === 0) break;
        const urgent = this.#pending.some(({ operation }) => operation.urgent);
        this.#hurry = urgent ? undefined : new AbortController();
        await sleep(
          runtime.clock,
          pauseMs(runtime, error, ++setbacks, urgent),
          this.#hurry?.signal,
        );
      }
    }
    this.#driving = false;
    this.#lostRaces = 0;
    this.#rest();
  }

  /** Takes one step for these operations, and says whether they were answered. */
  async #round(batch: readonly Pending[]): Promise<boolean> {
    const { ports } = this.#host;
    const informed = batch.every((pending) => pending.informed);
    if (!informed) {
      const blind = this.#blindWrite(batch);
      if (blind || !this.#state) {
        await (blind ? this.#write(blind) : this.#read());
        return false;
      }
    }
    if (this.#lostRaces > 0 && this.#state) {
      const answered = await this.#detour(batch, this.#state);
      if (answered !== undefined) return answered;
    }
    const brief = !this.#poller.watched && batch.every(({ operation }) => operation.brief);
    const newAfter = brief ? ports.storeClock.now().earliest - NEW_CLAIM_MS : Infinity;
    const claims = [...(this.#state?.claims.values() ?? [])];
    const verifying = this.#verify(claims.filter(({ since }) => since < newAfter));
    if (verifying) await verifying;

    const stored = this.#state;
    const facts = this.facts();
    const { draft, planned, answers } = decide(this.itemKey, stored, batch, facts, this.#doubtAt);
    const granted = stored ? waitersOf(stored).filter(({ id }) => isPlaced(draft, id)) : [];
    const strangers = granted.filter(({ session }) => !this.#host.sessionCache.knows(session));
    if (strangers.length > 0) {
      await this.#verify(strangers);
      return this.#round(batch);
    }
    const piggybackMs = this.#piggybackUntil - this.#now();
    if (planned?.joinOnly && piggybackMs > 0 && batch.length === this.#pending.length) {
      this.#wake = new AbortController();
      await sleep(ports.runtime.clock, piggybackMs, this.#wake.signal);
      return this.#round(nextBatch(this.#pending));
    }
    if (planned) {
      const applied = await this.#write(planned.write, stored);
      if (planned.joinOnly) return false;
      this.#lostRaces = applied ? 0 : this.#lostRaces + 1;
      if (!applied) return false;
      const doubted = this.#doubtAt !== undefined;
      this.#doubtAt = undefined;
      // A join leaves the revision alone, so a write can apply without having known of it.
      if ([...(this.#state?.claims.keys() ?? [])].some((id) => !draft.claims.has(id))) {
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
    this.#settle(batch, answers);
    return true;
  }

  /** Takes a step that names no revision. Nothing when these operations have no such step. */
  async #detour(batch: readonly Pending[], stored: KeyState): Promise<boolean | undefined> {
    const { itemKey } = this;
    if (this.#doubtAt !== undefined) {
      if (await this.#write(fenceWrite(itemKey, stored, this.#doubtAt))) this.#doubtAt = undefined;
      return false;
    }
    const facts = this.facts();
    const own = decideAlone(itemKey, stored, batch, facts);
    if (own.write) {
      if (!(await this.#write(own.write))) return false;
      this.#settle(own.batch, own.answers);
      // It granted nobody.
      if (this.#state && waitersOf(this.#state).length > 0) this.#poll(true);
      return true;
    }
    const joining = decideToJoin(itemKey, stored, batch, facts, this.#lostRaces);
    this.#settle(joining.batch, joining.answers);
    if (joining.write) await this.#write(joining.write);
    if (joining.batch.length > 0) return true;
    return joining.write ? false : undefined;
  }

  #settle(batch: readonly Pending[], answers: readonly Answer[]): void {
    this.#pending = this.#pending.filter((pending) => !batch.includes(pending));
    answers.forEach((answer, at) => batch[at]?.settle(answer));
  }

  /** Nothing when the heartbeats behind these claims are known to last. */
  #verify(claims: readonly Claim[]): Promise<void> | undefined {
    const { sessionCache, ports } = this.#host;
    const unverified = sessionCache.unverified(claims, ports.storeClock.now().earliest);
    return unverified.length > 0 ? sessionCache.learn(unverified, this.#state?.line) : undefined;
  }

  #blindWrite([only, second]: readonly Pending[]): Write | undefined {
    if (second || this.#doubtAt !== undefined) return undefined;
    const recent = this.#now() - this.#poller.seenAt < RECENT_MS;
    const seen = this.#state && { state: this.#state, recent };
    return only?.operation.blind?.(this.itemKey, seen, this.facts());
  }

  async #read(): Promise<void> {
    const [asking, known] = [[...this.#pending], this.#state];
    const { table, runtime } = this.#host.ports;
    const get = (): Promise<Item | undefined> => table.get(this.itemKey);
    this.#learn(await (known?.line ? hedged(runtime.clock, get) : get()), asking, known);
  }

  async #write(write: Write, before?: KeyState): Promise<boolean> {
    const { ports, sessionCache } = this.#host;
    const { table, storeClock, peers } = ports;
    const [asking, known] = [[...this.#pending], this.#state];
    // No earlier than the time that the write was planned with: no reply has come in between.
    const { latest } = storeClock.now();
    try {
      const { applied, item } = await table.write(write);
      const after = this.#learn(item, asking, known);
      if (applied && before && after && item) announce(peers, sessionCache, before, after, item);
      return applied;
    } catch (error) {
      if (hasFault(error, 'ambiguous')) this.#doubtAt = Math.max(this.#doubtAt ?? 0, latest);
      throw error;
    }
  }

  #learn(
    item: Item | undefined,
    asking: readonly Pending[],
    knownBefore: KeyState | undefined,
  ): KeyState | undefined {
    const state = item && decode(item);
    // A datagram may have brought a later state while the request was under way. Otherwise the
    // reply counts even if its revision is lower, as after a restore from a backup.
    const heard = this.#state === knownBefore ? undefined : this.#state;
    const overtaken = state && heard?.base === state.base && isLater(heard, state);
    if (!overtaken) this.#see(state, item);
    for (const pending of asking) pending.informed = true;
    return state;
  }

  #see(state: KeyState | undefined, item: Item | undefined): void {
    this.#poller.seenAt = this.#now();
    if (state?.revision !== this.#state?.revision) this.#poller.changedAt = this.#poller.seenAt;
    this.#state = state;
    this.#item = state?.line ? item : undefined;
  }

  #fail(error: unknown, afterMs: number): void {
    this.#pending = giveUp(this.#pending, error, this.#now() - afterMs);
    if (this.#now() - this.#poller.seenAt < afterMs) return;
    for (const failed of this.#poller.subscribers.values()) failed?.(error);
  }

  /** With `informed`, decides again on what was just seen, without a read. */
  #poll(informed = false): void {
    if (!informed && this.#pending.some((pending) => !pending.informed)) return;
    this.run({ brief: true, apply: () => undefined }).catch(() => undefined);
    const added = this.#pending.at(-1);
    if (added && informed) added.informed = true;
  }

  #rest(): void {
    this.#host.idled(this, !this.#driving && this.#poller.subscribers.size === 0);
    const poll = this.#driving ? undefined : (): void => this.#poll();
    this.#poller.schedule(this.#host.ports.runtime.clock, poll);
  }

  #now(): number {
    return this.#host.ports.runtime.clock.now();
  }
}

/** A join raises `arrivals` alone. */
function isLater(a: KeyState, b: KeyState): boolean {
  return a.revision === b.revision ? a.arrivals > b.arrivals : a.revision > b.revision;
}

function isPlaced({ claims }: KeyState, id: string): boolean {
  return (claims.get(id)?.stage ?? 'waiting') !== 'waiting';
}
