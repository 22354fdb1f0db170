// A key's item keeps only the front of a long line. Behind it, each waiter has a ticket, and moves
// up into the item when it is due. A ticket only orders waiters: no grant rests on one.
import type { Peer } from '../api.ts';
import { clash, obstacle } from './conflicts.ts';
import { placeOf } from './queue.ts';
import { holdsOf, waitersOf, type Claim, type Facts, type KeyState } from './state.ts';

/** Enough to keep the key busy while the next one moves up, and few enough for a 2 KB item. */
const FRONT = 4;
/** The most readers, or takers of free permits, that move up at once. */
const TOGETHER = 12;
/** A waiter takes its own ticket away. Others give it this long, since clocks are uncertain. */
const LEAVING_MS = 1000;

export interface Ticket {
  /** Tickets sort by this in the order of the line. */
  readonly name: string;
  /** Its `number` continues the item's `arrivals`. */
  readonly claim: Claim & { readonly session: string };
  /** The end of the wait. */
  readonly until: number;
  readonly peer: Peer | undefined;
}

/** Whether its waiter is gone without having taken it away. */
export function abandoned({ claim, until }: Ticket, facts: Facts): boolean {
  return facts.session(claim.session).dead || until + LEAVING_MS < facts.now.earliest;
}

/** Whether the item has taken over from the ticket. */
export function movedUp({ claim: { id } }: Ticket, state: KeyState): boolean {
  return state.claims.has(id) || state.tombstones.get(id)?.fate === 'released';
}

/** Who stands in whose way, for one state of the key. */
export class Front {
  readonly #holds: Claim[];
  readonly #waiters: Claim[];
  readonly #fullGroups: Set<string | undefined>;
  readonly #size: number;

  constructor(state: KeyState, { shortLine }: Facts) {
    this.#holds = holdsOf(state);
    this.#waiters = waitersOf(state);
    const stopped = this.#waiters.filter((waiter) => obstacle(this.#holds, waiter) === 'group');
    this.#fullGroups = new Set(stopped.map(({ group }) => group));
    this.#size = Math.min(FRONT, shortLine);
  }

  /** The tickets ahead of a claim that it cannot simply pass. */
  before(claim: Claim, ahead: readonly Ticket[]): Ticket[] {
    const minds = this.#minds(claim);
    return ahead.filter((ticket) => minds(ticket.claim));
  }

  /** Whether the claim would delay this ticket. */
  delays(claim: Claim, { claim: other }: Ticket): boolean {
    return clash(other.mode, claim.mode) && this.#minds(claim)(other);
  }

  due(claim: Claim, ahead: readonly Ticket[]): boolean {
    const minds = this.#minds(claim);
    const tickets: Claim[] = [];
    for (const { claim: other } of ahead) {
      if (minds(other) && tickets.push(other) >= TOGETHER) return false;
    }
    const waiters = this.#waiters.filter(
      (other) => placeOf(other) <= placeOf(claim) && minds(other),
    );
    // Where the key has room for all of them, their order delays nobody.
    const all = [...this.#holds, ...waiters, ...tickets];
    if (!obstacle(all, { ...claim, solo: true })) return true;
    const first = tickets.every(({ mode }) => !clash(mode, claim.mode));
    return first && waiters.length + tickets.length < this.#size;
  }

  /** As in `serve`, a claim passes a full group, and blocked waiters whom it does not delay. */
  #minds(claim: Claim): (other: Claim) => boolean {
    const fits =
      this.#waiters.length > 0 && this.#holds.length > 0 && !obstacle(this.#holds, claim);
    return ({ group, mode }) =>
      (group === claim.group || !this.#fullGroups.has(group)) && (!fits || clash(mode, claim.mode));
  }
}
