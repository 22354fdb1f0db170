// One call's wait behind the front of a long line, from taking its ticket to moving up.
import type { Refusal } from '../api.ts';
import { endsWait, hasPlace, type Claiming } from '../keys/claim-operations.ts';
import type { TicketWait } from '../line/issuing.ts';
import type { LineDriver } from '../line/line-driver.ts';
import type { Session } from '../sessions/session.ts';
import type { Call, LockParts } from './call.ts';

/**
 * A waiter that moves up stays at least this long. Where waits run out faster than the key is
 * granted, the first in line is always about to leave, and would take the others' turn with it.
 */
const STAY_MS = 250;

export class TicketWaiter {
  /** Monotonic. */
  waitUntil: number;
  /** What lets the claim into the item, once its ticket is due. */
  movedUp: Pick<Claiming, 'place' | 'waitedMs'> | undefined;
  readonly #parts: LockParts;
  readonly #call: Call;
  readonly #key: string;
  #line: LineDriver | undefined;
  #wait: TicketWait | undefined;

  constructor(parts: LockParts, call: Call, key: string) {
    this.#parts = parts;
    this.#call = call;
    this.#key = key;
    this.waitUntil = call.waitUntil;
  }

  /** Whether the call has asked for a ticket. */
  get tookTicket(): boolean {
    return this.#wait !== undefined;
  }

  /** Resolves with nothing when the claim has to be tried again. The ticket stays until `leave`. */
  async wait(claiming: Claiming, session: Session): Promise<Refusal | undefined> {
    const { runtime, storeClock } = this.#parts.ports;
    const wait = this.#enter(claiming, session);
    const refusal = await this.#awaitNews(wait, claiming);
    if (wait.failure) throw wait.failure;
    if (wait.due) {
      const waitedMs = Math.max(1, storeClock.now().latest - wait.since);
      this.movedUp = { place: wait.number, waitedMs };
      this.waitUntil = Math.max(this.waitUntil, runtime.clock.now() + STAY_MS);
    } else if (runtime.clock.now() >= this.waitUntil) this.leave();
    return refusal;
  }

  leave(): void {
    if (this.#wait) this.#line?.leave(this.#wait);
    this.#line = undefined;
  }

  #enter({ terms }: Claiming, session: Session): TicketWait {
    const before = this.#wait;
    if (this.#line && before?.session === session) return before;
    this.leave();
    const { runtime, storeClock } = this.#parts.ports;
    const { latest } = storeClock.now();
    const until = Math.ceil(latest + this.waitUntil - runtime.clock.now());
    this.#wait = { terms, session, until, since: before?.since ?? latest, number: before?.number };
    this.#line = this.#parts.lines.at(this.#call.definition, this.#key);
    this.#line.enter(this.#wait);
    return this.#wait;
  }

  #awaitNews(wait: TicketWait, claiming: Claiming): Promise<Refusal | undefined> {
    const { ports, drivers, deadlocks, interruptions } = this.#parts;
    const { clock } = ports.runtime;
    const { definition, signal } = this.#call;
    const { key, terms } = claiming;
    const leftMs = (): number => this.waitUntil - clock.now();
    return new Promise((resolve) => {
      let watched = false;
      const finish = (refusal?: Refusal): void => {
        wait.changed = undefined;
        for (const stop of stops.splice(0)) stop();
        resolve(refusal);
      };
      const look = (): void => {
        if (wait.due || wait.failure || !wait.session.alive) return finish();
        const driver = drivers.at(definition, key);
        const [state, facts] = [driver.state, driver.facts()];
        const now = { ...claiming, waitMs: leftMs() };
        if (state && (hasPlace(state, facts, now) || endsWait(state, facts, now))) return finish();
        if (watched || !wait.ticket) return;
        watched = true;
        stops.push(
          deadlocks.watch({
            owner: terms.owner,
            id: terms.id,
            lock: definition.name,
            key,
            ticket: wait.ticket,
            deadlocked: (cycle) => finish({ status: 'deadlock', key, cycle }),
          }),
        );
      };
      const stops = [
        clock.after(Math.max(0, leftMs()), finish),
        interruptions.on(signal, () => finish()),
      ];
      wait.changed = look;
      if (interruptions.pending(signal)) finish();
      else look();
    });
  }
}
