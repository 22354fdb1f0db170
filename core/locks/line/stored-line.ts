// The requests for the tickets of one key: read them, number them, and take them away.
import { isPassing, quote, StoreError, TallylockError } from '../../errors.ts';
import { sleep } from '../../runtime.ts';
import type { Item, ItemKey, Page } from '../../table.ts';
import {
  decodeNumbers,
  decodeTicket,
  linePartition,
  numbersKey,
  resetNumbers,
  takeNumbers,
} from '../item/ticket-items.ts';
import { hedged, pauseMs } from '../pacing.ts';
import { MAX_WAITERS } from '../limits.ts';
import type { LockPorts } from '../ports.ts';
import { waitersOf, type KeyState } from '../rules/state.ts';
import type { Ticket } from '../rules/tickets.ts';

/** About one read unit. */
const FIRST_PAGE = 12;
const LARGEST_PAGE = 1000;
/** A full line is counted no more often than this. */
const RECOUNT_MS = 1000;
const NUMBERING_TRIES = 5;
export const PARALLEL_WRITES = 16;

/** The first tickets of a line, in order. */
export interface LineView {
  readonly tickets: readonly Ticket[];
  /** There are no others. */
  readonly whole: boolean;
}

interface Removal {
  readonly name: string;
  /** After a failure, it is tried on while this holds. */
  readonly needed: () => boolean;
}

export class StoredLine {
  readonly pk: string;
  readonly #ports: LockPorts;
  readonly #key: string;
  readonly #numbers: ItemKey;
  readonly #removals: Removal[] = [];
  #removing: Promise<void> | undefined;

  constructor(ports: LockPorts, lock: string, key: string) {
    this.#ports = ports;
    this.#key = key;
    this.pk = linePartition(lock, key);
    this.#numbers = numbersKey(lock, key);
  }

  /** Reads from the front, for as long as `more` says. By default, to the end. */
  async read(more: (view: LineView) => boolean | Promise<boolean> = () => true): Promise<LineView> {
    const { table, runtime } = this.#ports;
    const tickets: Ticket[] = [];
    for (let after: Item | undefined; ;) {
      const limit = Math.min(LARGEST_PAGE, FIRST_PAGE + 2 * tickets.length);
      const query = (): Promise<Page> => table.query({ pk: this.pk, limit, after });
      // Later pages are larger, and seldom hold up a turn.
      const { items, next } = await (after ? query() : hedged(runtime.clock, query));
      tickets.push(...items.map(decodeTicket));
      const view = { tickets, whole: !next };
      if (!(await more(view)) || !next) return view;
      after = next;
    }
  }

  /** Gives out from 1 to `wanted` numbers in a row, or refuses because the line is full. */
  async number(
    wanted: number,
    state: KeyState,
    standing: (view: LineView) => Promise<number>,
  ): Promise<{ first: number; count: number }> {
    const { table, storeClock } = this.#ports;
    const { arrivals } = state;
    for (let tries = 0, count = wanted; tries < NUMBERING_TRIES; tries++) {
      const taking = takeNumbers(this.#numbers, count, arrivals, storeClock.now());
      const { applied, item } = await table.write(taking);
      let numbers = decodeNumbers(item);
      if (applied) return { first: numbers.last - count + 1, count };

      const fresh = storeClock.now().latest - numbers.countedAt < RECOUNT_MS;
      if (numbers.last < arrivals || (numbers.room <= 0 && !fresh)) {
        const waiters = waitersOf(state).length + (await standing(await this.read()));
        const now = storeClock.now();
        const last = Math.max(numbers.last, arrivals);
        const next = { last, room: MAX_WAITERS - waiters, countedAt: now.latest };
        const reset = await table.write(resetNumbers(this.#numbers, numbers, next, now));
        numbers = decodeNumbers(reset.item);
      }
      if (numbers.room <= 0) {
        const message = `key ${quote(this.#key)} is full: it takes ${MAX_WAITERS} waiters`;
        throw new TallylockError('resource_exhausted', `${message}; try again later`);
      }
      count = Math.min(wanted, numbers.room);
    }
    throw new StoreError('conflict', `the line of key ${quote(this.#key)} changes too fast`);
  }

  /** Resolves once this removal and all others are over. It never fails. */
  remove(name: string, needed: () => boolean): Promise<void> {
    this.#removals.push({ name, needed });
    return (this.#removing ??= this.#removeAll());
  }

  async #removeAll(): Promise<void> {
    const { runtime, table } = this.#ports;
    for (let failures = 0; this.#removals.length > 0;) {
      let failure: unknown;
      const removeOne = async (removal: Removal): Promise<void> => {
        try {
          await table.write({ op: 'delete', key: { pk: this.pk, sk: removal.name } });
        } catch (error) {
          failure = error;
          if (isPassing(error) && removal.needed()) this.#removals.push(removal);
        }
      };
      await Promise.all(this.#removals.splice(0, PARALLEL_WRITES).map(removeOne));
      if (!failure) failures = 0;
      else await sleep(runtime.clock, pauseMs(runtime, failure, ++failures, false));
    }
    this.#removing = undefined;
  }
}
