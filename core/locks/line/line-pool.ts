// The long lines that this sidecar's waiters stand in, and what other calls ask of a line.
import type { LockDefinition } from '../../definitions/types.ts';
import { retry } from '../../retry.ts';
import { itemKey } from '../item/layout.ts';
import { decodeTicket, encodeTicket } from '../item/ticket-items.ts';
import type { DriverPool } from '../keys/driver-pool.ts';
import type { Claim, Facts, KeyState } from '../rules/state.ts';
import { abandoned, Front, movedUp, type Ticket } from '../rules/tickets.ts';
import { sendNext, type LineNews } from '../sessions/messages.ts';
import { LineDriver, type LineHost } from './line-driver.ts';
import { StoredLine, type LineView } from './stored-line.ts';

export class LinePool implements LineHost {
  readonly drivers: DriverPool;
  readonly #byKey = new Map<string, LineDriver>();
  readonly #busy = new Set<LineDriver>();

  constructor(drivers: DriverPool) {
    this.drivers = drivers;
  }

  get busy(): boolean {
    return this.#busy.size > 0;
  }

  /** Enter it at once: a line with nothing to do is dropped. */
  at(definition: LockDefinition, key: string): LineDriver {
    const { pk } = itemKey(definition.name, key);
    const line = this.#byKey.get(pk) ?? new LineDriver(this, definition, key);
    this.#byKey.set(pk, line);
    return line;
  }

  idled(line: LineDriver, idle: boolean): void {
    if (!idle) return void this.#busy.add(line);
    this.#busy.delete(line);
    const { pk } = itemKey(line.definition.name, line.key);
    if (this.#byKey.get(pk) === line) this.#byKey.delete(pk);
  }

  hear(news: LineNews, session: string): void {
    const tickets = news.tickets.map(decodeTicket);
    const line = this.#byKey.get(news.pk);
    if (line) return line.hear(tickets, news.item);
    // The waiter that was meant has left.
    const rest = tickets.filter(({ claim }) => claim.session !== session);
    if (rest.length === tickets.length) return;
    sendNext(this.drivers.ports.peers, rest[0]?.peer, { ...news, tickets: rest.map(encodeTicket) });
  }

  /** What a claim that does not wait finds behind the front: is there anybody whom it would delay? */
  async meets(
    definition: LockDefinition,
    key: string,
    claim: Claim,
    state: KeyState,
  ): Promise<'nobody' | 'others' | 'rival'> {
    const { ports, sessionCache } = this.drivers;
    const stored = new StoredLine(ports, definition.name, key);
    let live: Ticket[] = [];
    let rival = false;
    const more = async ({ tickets }: LineView): Promise<boolean> => {
      const facts = sessionCache.facts(definition);
      const front = new Front(state, facts);
      const delayed = tickets.filter((ticket) => front.delays(claim, ticket));
      const sessions = standing(delayed, state, facts).map((ticket) => ticket.claim.session);
      rival = await sessionCache.learnFirstLive(sessions, ports.storeClock.now().earliest);
      live = standing(tickets, state, sessionCache.facts(definition));
      return !rival;
    };
    await retry(ports.runtime, () => stored.read(more));
    return rival ? 'rival' : live.length > 0 ? 'others' : 'nobody';
  }
}

function standing(tickets: readonly Ticket[], state: KeyState, facts: Facts): Ticket[] {
  return tickets.filter((ticket) => !movedUp(ticket, state) && !abandoned(ticket, facts));
}

/** The waiters behind the front of a key's line, for people to see. */
export async function waitersBehind(
  drivers: DriverPool,
  definition: LockDefinition,
  key: string,
  state: KeyState,
): Promise<Claim[]> {
  if (!state.line) return [];
  const { ports, sessionCache } = drivers;
  return retry(ports.runtime, async () => {
    const { tickets } = await new StoredLine(ports, definition.name, key).read();
    const claims = tickets.map(({ claim }) => claim);
    await sessionCache.learn(sessionCache.unverified(claims, ports.storeClock.now().earliest));
    return standing(tickets, state, sessionCache.facts(definition)).map(({ claim }) => claim);
  });
}
