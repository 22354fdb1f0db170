// Searches for deadlocks among this sidecar's longer waits. Each such wait leaves a pointer under
// its owner, by which any sidecar can follow a holder to the key that it waits for in turn.
import { checkFormat, EXPIRES, FORMAT, joinKey } from '../../format.ts';
import { sleep } from '../../runtime.ts';
import type { ItemKey } from '../../table.ts';
import type { CycleStep } from '../api.ts';
import type { DriverPool, Snapshot } from '../keys/driver-pool.ts';
import { lapsed } from '../rules/ending.ts';
import { itemKey, namesOf } from '../item/layout.ts';
import { decodeTicket, linePartition } from '../item/ticket-items.ts';
import { MAX_WAIT_MS } from '../limits.ts';
import { forRepair } from '../rules/granting.ts';
import { holdsOf, type Claim } from '../rules/state.ts';
import type { Ticket } from '../rules/tickets.ts';
import { allFit, findDeadlocks, type KeyClaims, type Deadlock } from '../rules/wait-graph.ts';

const SEARCH_EVERY_MS = 700;
/** A shorter wait costs nothing. */
const LONG_WAIT_MS = 300;
const MAX_LOOKUPS_PER_SEARCH = 512;
const PARALLEL_REQUESTS = 16;

export interface Wait {
  readonly owner: string;
  readonly id: string;
  readonly lock: string;
  readonly key: string;
  /** While the key's item does not show it. */
  readonly ticket?: Ticket;
  readonly deadlocked: (cycle: readonly CycleStep[]) => void;
}

interface Entry extends Wait {
  readonly pk: string;
  readonly pointer: ItemKey;
  readonly startedAt: number;
  pointed: 'no' | 'maybe' | 'yes';
}

/** Where an owner waits, with the name of its ticket. */
interface Pointer {
  readonly pk: string;
  readonly ticket: string | undefined;
}

const ownerPartition = (owner: string): string => joinKey('waits', owner);

export class Deadlocks {
  readonly #drivers: DriverPool;
  readonly #waits = new Set<Entry>();
  #searching = false;

  constructor(drivers: DriverPool) {
    this.#drivers = drivers;
  }

  get waiters(): number {
    return this.#waits.size;
  }

  /** Returns the function to call when the wait is over. */
  watch(wait: Wait): () => void {
    const { runtime, table } = this.#drivers.ports;
    const entry: Entry = {
      ...wait,
      pk: itemKey(wait.lock, wait.key).pk,
      pointer: { pk: ownerPartition(wait.owner), sk: runtime.random.id(12) },
      startedAt: runtime.clock.now(),
      pointed: 'no',
    };
    this.#waits.add(entry);
    if (!this.#searching) void this.#keepSearching();
    return () => {
      this.#waits.delete(entry);
      if (entry.pointed === 'no') return;
      // A pointer that stays is only a hint to a key with no such waiter, and TTL takes it.
      table.write({ op: 'delete', key: entry.pointer }).catch(() => undefined);
    };
  }

  async #keepSearching(): Promise<void> {
    const { clock, log } = this.#drivers.ports.runtime;
    this.#searching = true;
    while (this.#waits.size > 0) {
      await sleep(clock, SEARCH_EVERY_MS);
      const long = [...this.#waits].filter(this.#stalled());
      try {
        await inChunks(long, (wait) => this.#orElse(undefined, () => this.#point(wait)));
        await this.#search(long);
      } catch (error) {
        log.debug({ err: error }, 'deadlock search failed; trying again');
      }
    }
    this.#searching = false;
  }

  /** A line that keeps moving is part of no deadlock, however long it is. */
  #stalled(): (wait: Entry) => boolean {
    const { runtime, storeClock } = this.#drivers.ports;
    const now = runtime.clock.now();
    const heldLongBy = storeClock.now().latest - LONG_WAIT_MS;
    return ({ pk, startedAt }) => {
      if (now - startedAt < LONG_WAIT_MS) return false;
      const seen = this.#drivers.find(pk)?.seen();
      return !seen || holdsOf(seen.state).some(({ since }) => since + seen.ageMs <= heldLongBy);
    };
  }

  async #point(wait: Entry): Promise<void> {
    if (wait.pointed === 'yes' || !this.#waits.has(wait)) return;
    const { table, storeClock } = this.#drivers.ports;
    const expires = Math.ceil((storeClock.now().latest + 2 * MAX_WAIT_MS) / 1000);
    wait.pointed = 'maybe';
    const item = { v: FORMAT, at: wait.pk, ticket: wait.ticket?.name, [EXPIRES]: expires };
    await table.write({ op: 'put', key: wait.pointer, item });
    wait.pointed = 'yes';
  }

  async #search(waits: readonly Entry[]): Promise<void> {
    const tickets = new Map<Claim, string>();
    const first = await this.#gather(waits, tickets);
    const victimsIn = (keys: Iterable<KeyClaims>): [Entry, Deadlock][] =>
      findDeadlocks([...keys]).flatMap((deadlock) => {
        const [{ lock = '', key = '' } = {}] = deadlock.cycle;
        const { pk } = itemKey(lock, key);
        const wait = waits.find((entry) => entry.id === deadlock.victim.id && entry.pk === pk);
        return wait ? [[wait, deadlock]] : [];
      });
    if (victimsIn(first.values()).length === 0) return;

    // The keys were read at different times. Claims that a second reading finds again all
    // existed together at the moment between the two.
    const second = await inChunks([...first], async ([pk, before]) => {
      const again = await this.#read(pk);
      const names = before.waiters.flatMap((waiter) => tickets.get(waiter) ?? []);
      const behind = await inChunks(names, (name) => this.#readTicket(pk, name));
      const { holds, waiters } = withWaiters(again, behind.flat());
      return { ...again, holds: both(holds, before.holds), waiters: both(waiters, before.waiters) };
    });
    for (const [wait, { cycle }] of victimsIn(second)) wait.deadlocked(cycle);
  }

  /**
   * The keys that the waits are on, the keys that their holders wait for, and so on. Of the
   * waiters behind the front of a line, only a holder can be in a cycle. `tickets` gets their names.
   */
  async #gather(
    waits: readonly Entry[],
    tickets: Map<Claim, string>,
  ): Promise<Map<string, KeyClaims>> {
    const keys = new Map<string, KeyClaims>();
    for (const { pk } of this.#fromAnywhere(waits)) {
      const driver = this.#drivers.find(pk);
      if (keys.size >= MAX_LOOKUPS_PER_SEARCH / 4) break;
      if (!driver?.state || keys.has(pk)) continue;
      keys.set(pk, liveClaims(pk, { state: driver.state, facts: driver.facts() }));
    }
    const followed = new Map<string, readonly Pointer[]>();
    while (followed.size < MAX_LOOKUPS_PER_SEARCH) {
      const most = Math.min(PARALLEL_REQUESTS, MAX_LOOKUPS_PER_SEARCH - followed.size);
      const owners = this.#nextHolders(keys, waits, followed, most);
      if (owners.length === 0) break;
      await inChunks(owners, async (owner) => followed.set(owner, await this.#waitedBy(owner)));
      const pointers = owners.flatMap((owner) => followed.get(owner) ?? []);
      const unread = [...new Set(pointers.map(({ pk }) => pk))].filter((pk) => !keys.has(pk));
      await inChunks(unread.slice(0, MAX_LOOKUPS_PER_SEARCH), async (pk) =>
        keys.set(pk, await this.#read(pk)),
      );
      await inChunks(pointers.slice(0, MAX_LOOKUPS_PER_SEARCH), async ({ pk, ticket }) => {
        const behind = ticket === undefined ? [] : await this.#readTicket(pk, ticket);
        const keyClaims = keys.get(pk);
        if (keyClaims) keys.set(pk, withWaiters(keyClaims, behind));
        for (const claim of behind) tickets.set(claim, ticket ?? '');
      });
    }
    return keys;
  }

  /**
   * The keys that were found last come first, so that a crowded one cannot use up the search. A key
   * is done once the holders that wait for nothing make room: on a semaphore, often after one.
   */
  #nextHolders(
    keys: ReadonlyMap<string, KeyClaims>,
    waits: readonly Entry[],
    followed: ReadonlyMap<string, readonly Pointer[]>,
    most: number,
  ): string[] {
    const heldLongBy = this.#drivers.ports.storeClock.now().latest - LONG_WAIT_MS;
    const owners = new Set<string>();
    for (const [pk, { holds, waiters }] of [...keys].reverse()) {
      if (owners.size >= most) break;
      const staying = holds.filter(
        ({ owner, since }) => since <= heldLongBy && followed.get(owner)?.length !== 0,
      );
      const unknown = staying.filter(({ owner }) => !followed.has(owner));
      if (unknown.length === 0) continue;
      const behind = waits.flatMap((wait) => (wait.pk === pk && wait.ticket?.claim) || []);
      if (allFit(staying, [...waiters, ...behind])) continue;
      const begun = holds.some(({ owner }) => followed.has(owner));
      for (const { owner } of this.#fromAnywhere(unknown).slice(0, begun ? undefined : 1)) {
        owners.add(owner);
      }
    }
    return [...owners].slice(0, most);
  }

  /** With more than one search can follow, each search starts at another. */
  #fromAnywhere<T>(list: readonly T[]): T[] {
    const start = Math.floor(this.#drivers.ports.runtime.random.fraction() * list.length);
    return [...list.slice(start), ...list.slice(0, start)];
  }

  #waitedBy(owner: string): Promise<Pointer[]> {
    return this.#orElse([], async () => {
      const { items } = await this.#drivers.ports.table.query({ pk: ownerPartition(owner) });
      for (const item of items) checkFormat(item);
      return items.map(({ at, ticket }) => ({
        pk: String(at),
        ticket: ticket as string | undefined,
      }));
    });
  }

  /** Its claim, unless the wait is over. */
  #readTicket(pk: string, name: string): Promise<Claim[]> {
    const { ports, sessionCache } = this.#drivers;
    const { lock, key } = namesOf(pk);
    return this.#orElse([], async () => {
      const item = await ports.table.get({ pk: linePartition(lock, key), sk: name });
      if (!item) return [];
      const { claim, until } = decodeTicket(item);
      const { earliest, latest } = ports.storeClock.now();
      return until > latest && (await sessionCache.learnFirstLive([claim.session], earliest))
        ? [claim]
        : [];
    });
  }

  #read(pk: string): Promise<KeyClaims> {
    const { lock, key } = namesOf(pk);
    return this.#orElse<KeyClaims>({ lock, key, holds: [], waiters: [] }, async () => {
      const definition = await this.#drivers.definitionOfHold(lock);
      const item = await this.#drivers.ports.table.get(itemKey(lock, key));
      return liveClaims(pk, await this.#drivers.snapshot(definition, item));
    });
  }

  /**
   * What fails is left to the next search, so that a throttled key hides no cycle but its own. A
   * quick failure is tried once more, since a long cycle needs many answers in one search.
   */
  async #orElse<T>(nothing: T, request: () => Promise<T>): Promise<T> {
    const { clock, log } = this.#drivers.ports.runtime;
    const until = clock.now() + LONG_WAIT_MS;
    for (let tries = 0; tries < 2 && clock.now() < until; tries++) {
      try {
        return await request();
      } catch (error) {
        log.debug({ err: error }, 'a request of the deadlock search failed');
      }
    }
    return nothing;
  }
}

function liveClaims(pk: string, { state, facts }: Snapshot): KeyClaims {
  const live = [...state.claims.values()].filter((claim) => !lapsed(claim, facts));
  const holds = live.filter(({ stage }) => stage !== 'waiting');
  const waiters = live.filter(({ stage }) => stage === 'waiting');
  return {
    ...namesOf(pk),
    holds,
    waiters: waiters.map((waiter) => forRepair(state, holds, waiter)),
  };
}

function withWaiters(keyClaims: KeyClaims, behind: readonly Claim[]): KeyClaims {
  const { holds, waiters } = keyClaims;
  const inItem = new Set([...holds, ...waiters].map(({ id }) => id));
  return { ...keyClaims, waiters: [...waiters, ...behind.filter(({ id }) => !inItem.has(id))] };
}

function both(claims: readonly Claim[], others: readonly Claim[]): Claim[] {
  const numbers = new Map(others.map(({ id, number }) => [id, number]));
  return claims.filter(({ id, number }) => numbers.get(id) === number);
}

async function inChunks<T, R>(inputs: readonly T[], work: (input: T) => Promise<R>): Promise<R[]> {
  const results: R[] = [];
  for (let at = 0; at < inputs.length; at += PARALLEL_REQUESTS) {
    results.push(...(await Promise.all(inputs.slice(at, at + PARALLEL_REQUESTS).map(work))));
  }
  return results;
}
