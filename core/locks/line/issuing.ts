// Gets tickets for this sidecar's waiters on one key, and takes each away when its wait is over.
import { hasFault, isPassing } from '../../errors.ts';
import { sleep } from '../../runtime.ts';
import { putTicket, ticketName } from '../item/ticket-items.ts';
import type { Terms } from '../keys/claim-operations.ts';
import { pauseMs } from '../pacing.ts';
import { DEFAULT_SESSION_TTL_MS, type LockPorts } from '../ports.ts';
import type { KeyState } from '../rules/state.ts';
import type { Ticket } from '../rules/tickets.ts';
import type { Session } from '../sessions/session.ts';
import { PARALLEL_WRITES, type LineView, type StoredLine } from './stored-line.ts';

/** Assumed: a write that its sender gave up lands within this, if ever. */
const LATE_WRITE_MS = 3_600_000;

/** One wait behind the front of a line. */
export interface TicketWait {
  readonly terms: Terms;
  readonly session: Session;
  /** Store times. */
  readonly since: number;
  readonly until: number;
  /** Given from the start to a waiter that had one under an earlier session. */
  number?: number;
  /** Set once it is stored. */
  ticket?: Ticket;
  due?: boolean;
  failure?: unknown;
  left?: boolean;
  /** Hears of any change to the above, and of each look at the key. */
  changed?: () => void;
}

export interface IssuerHost {
  readonly ports: LockPorts;
  readonly stored: StoredLine;
  readonly state: () => KeyState;
  /** How many of these tickets count towards a full line. */
  readonly standing: (view: LineView) => Promise<number>;
  issued(wait: TicketWait): void;
  /** Work that the sidecar should finish before it exits. */
  track(work: Promise<void>): void;
}

export class Issuer {
  readonly #host: IssuerHost;
  #pending: TicketWait[] = [];
  /** Those with writes that may have landed, and how many of them may yet land. */
  readonly #written = new Map<TicketWait, { name: string; doubts: number }>();
  #writing: readonly TicketWait[] = [];
  #issuing = false;

  constructor(host: IssuerHost) {
    this.#host = host;
  }

  issue(wait: TicketWait): void {
    this.#pending.push(wait);
    if (!this.#issuing) this.#host.track(this.#issueAll());
  }

  takeAway(wait: TicketWait): void {
    const written = this.#written.get(wait);
    if (!written || this.#writing.includes(wait)) return;
    this.#written.delete(wait);
    const { ports, stored } = this.#host;
    const { runtime, storeClock, sessionTtlMs = DEFAULT_SESSION_TTL_MS } = ports;
    // Until then, others take the ticket for that of a live waiter.
    const needed = (): boolean => wait.session.alive && storeClock.now().earliest < wait.until;
    const lateUntil = runtime.clock.now() + (written.doubts > 0 ? LATE_WRITE_MS : 0);
    const remove = (): void => {
      this.#host.track(stored.remove(written.name, needed));
      if (runtime.clock.now() < lateUntil && needed()) runtime.clock.after(sessionTtlMs, remove);
    };
    remove();
  }

  async #issueAll(): Promise<void> {
    const { runtime } = this.#host.ports;
    this.#issuing = true;
    for (let failures = 0; ;) {
      this.#pending = this.#pending.filter(
        ({ ticket, left, failure }) => !ticket && !left && !failure,
      );
      const batch = this.#pending.slice(0, failures > 0 ? 1 : PARALLEL_WRITES);
      if (batch.length === 0) break;
      try {
        await this.#number(batch.filter(({ number }) => number === undefined));
        await this.#store(batch);
        failures = 0;
      } catch (error) {
        if (isPassing(error))
          await sleep(runtime.clock, pauseMs(runtime, error, ++failures, false));
        else this.#fail(error);
      }
    }
    this.#issuing = false;
  }

  async #number(waits: readonly TicketWait[]): Promise<void> {
    if (waits.length === 0) return;
    const { stored, state, standing } = this.#host;
    const { first, count } = await stored.number(waits.length, state(), standing);
    waits.slice(0, count).forEach((wait, at) => (wait.number = first + at));
  }

  async #store(waits: readonly TicketWait[]): Promise<void> {
    this.#writing = waits;
    const results = await Promise.allSettled(waits.map((wait) => this.#put(wait)));
    this.#writing = [];
    for (const wait of waits) {
      if (wait.left) this.takeAway(wait);
      else if (wait.ticket) this.#host.issued(wait);
    }
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }

  async #put(wait: TicketWait): Promise<void> {
    const { terms, session, since, until, number } = wait;
    if (number === undefined || wait.left) return;
    const { ports, stored } = this.#host;
    const claim = { ...terms, stage: 'waiting', number, since, session: session.id } as const;
    const ticket = { name: ticketName(claim), claim, until, peer: ports.peers.self };
    const written = this.#written.get(wait) ?? { name: ticket.name, doubts: 0 };
    try {
      if (!(await ports.table.write(putTicket(stored.pk, ticket))).applied) written.doubts--;
      wait.ticket = ticket;
    } catch (error) {
      if (hasFault(error, 'ambiguous')) written.doubts++;
      throw error;
    } finally {
      if (wait.ticket || written.doubts > 0) this.#written.set(wait, written);
    }
  }

  #fail(error: unknown): void {
    for (const wait of this.#pending.filter(({ ticket }) => !ticket)) {
      wait.failure = error;
      wait.changed?.();
    }
  }
}
