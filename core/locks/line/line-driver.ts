// This sidecar's waiters behind the front of one key's line. It looks at the line the more often
// the nearer they are, tells each when it is due, and passes the word on to whoever is next.
import type { LockDefinition } from '../../definitions/types.ts';
import { sleep } from '../../runtime.ts';
import type { Item } from '../../table.ts';
import { encodeTicket } from '../item/ticket-items.ts';
import { markLine } from '../keys/claim-operations.ts';
import type { DriverPool } from '../keys/driver-pool.ts';
import type { KeyDriver } from '../keys/key-driver.ts';
import { pauseMs } from '../pacing.ts';
import { placeOf } from '../rules/queue.ts';
import { draftOf, waitersOf, type KeyState } from '../rules/state.ts';
import { abandoned, Front, movedUp, type Ticket } from '../rules/tickets.ts';
import { sendNext } from '../sessions/messages.ts';
import { Issuer, type TicketWait } from './issuing.ts';
import { StoredLine, type LineView } from './stored-line.ts';

/** The ticket that only waits for room looks about once for each hand-over, within these. */
const FIRST_MS = { least: 10, most: 250 };
const OTHERS_MS = { least: 100, most: 2000 };
/** No line moves faster than this for each place. */
const PLACE_MS = 5;
/** With fewer tickets known behind it, a waiter that moves up reads on for its successors. */
const SUCCESSORS = 4;
const TICKETS_SENT = 24;

type Ticketed = TicketWait & { readonly ticket: Ticket };

export interface LineHost {
  readonly drivers: DriverPool;
  /** The line has nothing more to do, or has something to do again. */
  idled(line: LineDriver, idle: boolean): void;
}

export class LineDriver {
  readonly definition: LockDefinition;
  readonly key: string;
  readonly #host: LineHost;
  readonly #stored: StoredLine;
  readonly #issuer: Issuer;
  /** By the try that each belongs to. */
  readonly #waits = new Map<string, TicketWait>();
  /** The sessions under which this sidecar has stood here. */
  readonly #sessions = new Set<string>();
  #view: LineView = { tickets: [], whole: false };
  /** Monotonic: when another ticket was last seen to be the first. */
  #movedAt = 0;
  /** A ticket near the front has gone, and the next may not know. */
  #owesNews = false;
  #watching = false;
  #lookNow = false;
  #wake = new AbortController();
  #tasks = 0;

  constructor(host: LineHost, definition: LockDefinition, key: string) {
    this.#host = host;
    this.definition = definition;
    this.key = key;
    const { ports } = host.drivers;
    this.#stored = new StoredLine(ports, definition.name, key);
    this.#issuer = new Issuer({
      ports,
      stored: this.#stored,
      state: () => this.#state(),
      standing: (view) => this.#standing(view),
      issued: (wait) => this.#issued(wait),
      track: (work) => this.#track(work),
    });
  }

  enter(wait: TicketWait): void {
    this.#waits.set(wait.terms.by, wait);
    this.#sessions.add(wait.session.id);
    this.#issuer.issue(wait);
  }

  leave(wait: TicketWait): void {
    this.#waits.delete(wait.terms.by);
    wait.left = true;
    this.#issuer.takeAway(wait);
    const near = this.#view.tickets.some(({ name }) => name === wait.ticket?.name);
    if (near && !(wait.due && this.#passOn())) {
      this.#owesNews = true;
      this.#watch(true);
    } else if (this.#waits.size === 0) this.#wake.abort();
  }

  /** Another sidecar has sent the first tickets, because one of ours seems to be next. */
  hear(tickets: readonly Ticket[], item: Item | undefined): void {
    if (item) this.#driver().hear(item);
    this.#see({ tickets, whole: false });
    if (this.#callDue()) return;
    // Only a list that has shrunk is passed on, and to one sidecar, so that the word can neither
    // go round in circles nor multiply.
    const shrunk = tickets.some((ticket) => this.#left(ticket));
    if (shrunk && this.#passOn(1)) return;
    this.#owesNews ||= shrunk;
    this.#watch(true);
  }

  #issued(wait: TicketWait): void {
    wait.changed?.();
    this.#watch(this.#leaders().some((leader) => leader === wait));
  }

  #watch(now: boolean): void {
    this.#lookNow ||= now;
    if (now) this.#wake.abort();
    if (!this.#watching) this.#track(this.#keepWatching());
  }

  async #keepWatching(): Promise<void> {
    const { runtime } = this.#host.drivers.ports;
    this.#watching = true;
    for (let failures = 0; this.#owesNews || this.#waits.size > 0;) {
      const owed = this.#owesNews;
      this.#owesNews = this.#lookNow = false;
      let delayMs: number;
      try {
        await this.#look(owed);
        failures = 0;
        delayMs = this.#delayMs();
      } catch (error) {
        runtime.log.debug({ err: error }, 'could not read a line; trying again');
        delayMs = OTHERS_MS.least + pauseMs(runtime, error, ++failures, false);
      }
      for (const wait of this.#waits.values()) wait.changed?.();
      this.#wake = new AbortController();
      if (this.#lookNow || this.#waits.size === 0) continue;
      await sleep(runtime.clock, delayMs, this.#wake.signal);
    }
    this.#watching = false;
  }

  async #look(owed: boolean): Promise<void> {
    const stalled = new Set(this.#blockers(this.#view).map(([first]) => first?.name));
    const looking = this.#driver().run({ brief: true, apply: () => undefined });
    const reading = this.#stored.read(async (view) => {
      await looking;
      // A line that moves has no dead waiter at its head, which spares the heartbeats' reads.
      for (const tickets of this.#blockers(view)) {
        if (stalled.has(tickets[0]?.name)) await this.#findDead(tickets);
      }
      return this.#mayBeDueBeyond(view);
    });
    this.#see((await Promise.all([reading, looking]))[0]);
    if (this.#callDue()) return;
    if (owed) this.#passOn();
    const waiting = this.#waits.size > 0 || this.#live().length > 0 || !this.#view.whole;
    const moving = [...this.#waits.values()].some(({ due }) => due);
    if (!moving && waiting !== this.#state().line) await this.#driver().run(markLine(waiting));
  }

  /** For each mode and group of this sidecar's waiters, the tickets in their way. */
  #blockers(view: LineView): Ticket[][] {
    const [front, live] = [this.#front(), this.#live(view)];
    return this.#leaders().map(({ ticket }) => front.before(ticket.claim, ahead(live, ticket)));
  }

  async #findDead(tickets: readonly Ticket[]): Promise<void> {
    const { ports, sessionCache } = this.#host.drivers;
    const sessions = tickets.map(({ claim }) => claim.session);
    await sessionCache.learnFirstLive(sessions, ports.storeClock.now().earliest);
  }

  /** Only a waiter with a ticket takes dead ones away, so they must leave room for it. */
  async #standing(view: LineView): Promise<number> {
    await this.#findDead(this.#live(view));
    return this.#live(view).length;
  }

  #see(view: LineView): void {
    if (view.tickets[0]?.name !== this.#view.tickets[0]?.name) this.#movedAt = this.#now();
    this.#view = view;
  }

  /** Says whether any waiter was called. */
  #callDue(): boolean {
    const front = this.#front();
    const live = this.#live();
    const called = this.#ticketed().filter(
      ({ due, ticket }) =>
        !due && covers(this.#view, ticket) && front.due(ticket.claim, ahead(live, ticket)),
    );
    const last = called.at(-1)?.ticket;
    if (!last) return false;
    const facts = this.#driver().facts();
    for (const ticket of ahead(this.#view.tickets, last)) {
      if (abandoned(ticket, facts)) this.#track(this.#stored.remove(ticket.name, () => false));
    }
    for (const wait of called) {
      wait.due = true;
      wait.changed?.();
    }
    if (!this.#view.whole && live.length - ahead(live, last).length <= SUCCESSORS) this.#readOn();
    return true;
  }

  #readOn(): void {
    const reading = this.#stored.read(() => false).then((view) => this.#see(view));
    this.#track(reading.catch(() => undefined));
  }

  /** Tells whoever is next, for at most so many tickets, and says whether there was anybody. */
  #passOn(most = TICKETS_SENT): boolean {
    if (this.#callDue()) return true;
    const live = this.#live().slice(0, TICKETS_SENT);
    const front = this.#front();
    const due = live.filter((ticket, at) => front.due(ticket.claim, live.slice(0, at)));
    const next = due.length > 0 ? due : live.slice(0, 1);
    const others = next.filter(({ claim }) => !this.#sessions.has(claim.session));
    const { itemKey, item } = this.#driver();
    const news = { pk: itemKey.pk, item, tickets: live.map(encodeTicket) };
    const peers = new Map(others.slice(0, most).map(({ peer }) => [peer?.address, peer]));
    for (const peer of peers.values()) sendNext(this.#host.drivers.ports.peers, peer, news);
    return others.length > 0;
  }

  #mayBeDueBeyond(view: LineView): boolean {
    const front = this.#front();
    const live = this.#live(view);
    const beyond = this.#leaders().filter(({ ticket }) => !covers(view, ticket));
    return live.length === 0 || beyond.some(({ ticket }) => front.due(ticket.claim, live));
  }

  #delayMs(): number {
    const front = this.#front();
    const live = this.#live();
    const { latest } = this.#host.drivers.ports.storeClock.now();
    const inFront = waitersOf(this.#state());
    const handOverMs = Math.max(
      0,
      ...inFront.map(({ since }) => (latest - since) / inFront.length),
    );
    const quietMs = Math.min(2000, this.#now() - this.#movedAt);
    const delays = this.#leaders().map(({ ticket }) => {
      const [first] = front.before(ticket.claim, ahead(live, ticket));
      if (!first) return within(FIRST_MS, handOverMs);
      const places = placeOf(ticket.claim) - placeOf(first.claim);
      return within(OTHERS_MS, Math.max(places * PLACE_MS, quietMs / 4));
    });
    // A look that had to read past many tickets cost as many more units.
    return Math.min(OTHERS_MS.most, ...delays.map((ms) => Math.max(ms, this.#view.tickets.length)));
  }

  /** The tickets in sight whose waiters still stand behind the front. */
  #live({ tickets }: LineView = this.#view): Ticket[] {
    const [state, facts] = [this.#state(), this.#driver().facts()];
    return tickets.filter(
      (each) => !this.#left(each) && !movedUp(each, state) && !abandoned(each, facts),
    );
  }

  /** Whether it is a ticket of this sidecar whose wait is over. */
  #left({ claim: { by = '', session } }: Ticket): boolean {
    return this.#sessions.has(session) && this.#waits.get(by)?.session.id !== session;
  }

  #ticketed(): Ticketed[] {
    const waits = [...this.#waits.values()].filter((wait): wait is Ticketed => !!wait.ticket);
    return waits.sort((a, b) => (a.ticket.name < b.ticket.name ? -1 : 1));
  }

  /** The first of this sidecar's waiters in each mode and group. The others come after them. */
  #leaders(): Ticketed[] {
    const kind = ({ terms }: TicketWait): string => `${terms.mode} ${terms.group ?? ''}`;
    return [
      ...new Map(
        this.#ticketed()
          .toReversed()
          .map((wait) => [kind(wait), wait]),
      ).values(),
    ];
  }

  #track(work: Promise<void>): void {
    if (this.#tasks++ === 0) this.#host.idled(this, false);
    void work.finally(() => --this.#tasks === 0 && this.#host.idled(this, true));
  }

  #driver(): KeyDriver {
    return this.#host.drivers.at(this.definition, this.key);
  }

  #state(): KeyState {
    return this.#driver().state ?? draftOf(undefined, this.#host.drivers.ports.storeClock.now());
  }

  #front(): Front {
    return new Front(this.#state(), this.#driver().facts());
  }

  #now(): number {
    return this.#host.drivers.ports.runtime.clock.now();
  }
}

/** Whether the view shows every ticket ahead of this one. */
function covers({ tickets, whole }: LineView, { name }: Ticket): boolean {
  return whole || name <= (tickets.at(-1)?.name ?? '');
}

function ahead(tickets: readonly Ticket[], { name }: Ticket): Ticket[] {
  return tickets.filter((other) => other.name < name);
}

function within({ least, most }: { least: number; most: number }, ms: number): number {
  return Math.min(most, Math.max(least, ms));
}
