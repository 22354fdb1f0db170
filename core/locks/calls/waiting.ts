// Claims one key, and waits in its line for as long as the call allows.
import { hasFault, isPassing } from '../../errors.ts';
import type { Refusal } from '../api.ts';
import { outerHoldsOn, termsFor, type Call, type LockParts } from './call.ts';
import {
  claimKey,
  placed,
  refuse,
  waiterOf,
  type ClaimAnswer,
  type Claiming,
  type Placed,
  type Terms,
} from '../keys/claim-operations.ts';
import type { KeyDriver } from '../keys/key-driver.ts';
import { isClosed } from '../rules/closing.ts';
import type { Step } from '../rules/request.ts';
import type { Session } from '../sessions/session.ts';
import { TicketWaiter } from './ticket-waiting.ts';

export interface Claimed extends Placed {
  readonly key: string;
  readonly terms: Terms;
}

export interface StepHooks {
  openSession(): Promise<Session>;
  /** The step failed before it stored anything, so there is nothing to withdraw from its key. */
  leftNothing(): void;
}

/** After a deadlock or an error the claim may remain, for the caller to withdraw. */
export async function claimStep(
  parts: LockParts,
  call: Call,
  step: Step,
  provisional: boolean,
  hooks: StepHooks,
): Promise<Claimed | Refusal> {
  const { ports, drivers, sessions, interruptions } = parts;
  const { key } = step;
  const ticketWaiter = new TicketWaiter(parts, call, key);
  const leftMs = (): number => ticketWaiter.waitUntil - ports.runtime.clock.now();
  const outer = outerHoldsOn(call, key);
  // A timed claim needs no heartbeat until it has to wait.
  let needsSession =
    call.ttlMs === undefined || provisional || (leftMs() > 0 && !!sessions.current);
  let place: number | undefined;
  let queued = false;
  let driver: KeyDriver | undefined;

  try {
    for (;;) {
      interruptions.check(call.signal);
      try {
        const session = needsSession ? await hooks.openSession() : undefined;
        const terms = termsFor(call, step, { pod: ports.pod, session, provisional });
        const waitMs = session ? leftMs() : 0;
        const claiming = { key, terms, outer, place, waitMs, ...ticketWaiter.movedUp };
        driver = drivers.at(call.definition, key);
        const waits = leftMs() > 0 || ticketWaiter.tookTicket;
        const answer = await claimOrPass(parts, driver, claiming, waits);
        if (answer.status === 'behind' && session) {
          const refusal = await ticketWaiter.wait(claiming, session);
          if (refusal) return refusal;
          continue;
        }
        if (answer.status === 'outrun') {
          needsSession = true;
          continue;
        }
        ticketWaiter.leave();
        if (answer.status === 'placed') return { ...answer, key, terms };
        if (answer.status === 'queued' && session) {
          queued = true;
          place = answer.place ?? place;
          const { waitUntil } = ticketWaiter;
          const turn = await awaitTurn(parts, { ...call, waitUntil }, claiming, session);
          if (turn?.status === 'placed') driver.handedOver();
          if (turn) return turn.status === 'placed' ? { ...turn, key, terms } : turn;
        } else if (answer.status !== 'queued' && answer.status !== 'behind') {
          const soonEnough = answer.status === 'too-soon' && answer.retryAfterMs < leftMs();
          const worthWaiting = soonEnough || (answer.status === 'busy' && leftMs() > 0);
          if (session || !worthWaiting) return answer;
          needsSession = true;
        }
      } catch (error) {
        // A waiter keeps its place through an outage, and one that is throttled keeps trying.
        const patient = queued || ticketWaiter.tookTicket || hasFault(error, 'throttled');
        if (patient && isPassing(error) && leftMs() > 0) continue;
        if (!queued && !driver?.mayCarry(call.id)) hooks.leftNothing();
        throw error;
      }
    }
  } finally {
    ticketWaiter.leave();
  }
}

/** A claim that does not wait passes the tickets of a long line only if it delays none of them. */
async function claimOrPass(
  { lines }: LockParts,
  driver: KeyDriver,
  claiming: Claiming,
  waiter: boolean,
): Promise<ClaimAnswer> {
  const answer = await driver.run(claimKey(claiming));
  if (answer.status !== 'behind' || !answer.busy) return answer;
  if (waiter) return answer.busy;
  const claim = waiterOf(claiming, Infinity, driver.facts());
  const passes = await lines.meets(driver.definition, driver.key, claim, answer.state);
  return passes === 'rival' ? answer.busy : driver.run(claimKey({ ...claiming, passes }));
}

/** Resolves with nothing when the claim has to be looked at again. */
function awaitTurn(
  { ports, drivers, deadlocks, interruptions }: LockParts,
  call: Call,
  claiming: Claiming,
  session: Session,
): Promise<Placed | Refusal | undefined> {
  const { clock } = ports.runtime;
  const { key, terms } = claiming;
  const driver = drivers.at(call.definition, key);
  return new Promise((resolve) => {
    const finish = (turn?: Placed | Refusal): void => {
      for (const stop of stops.splice(0)) stop();
      resolve(turn);
    };
    const look = (): void => {
      const { state } = driver;
      const claim = state?.claims.get(terms.id);
      if (!state || !claim) return finish();
      const turn = placed(state, terms);
      // A timed hold stands without the session; anything else is claimed anew under the next one.
      if (turn && (session.alive || claim.session === undefined)) return finish(turn);
      if (!session.alive) return finish();
      const facts = driver.facts();
      if (!isClosed(state, facts)) return;
      const waitMs = call.waitUntil - clock.now();
      if (refuse(state, facts, { ...claiming, waitMs }, claim)) finish();
    };
    const stops = [
      driver.subscribe(look),
      clock.after(Math.max(0, call.waitUntil - clock.now()), finish),
      interruptions.on(call.signal, () => finish()),
      deadlocks.watch({
        owner: terms.owner,
        id: terms.id,
        lock: call.definition.name,
        key,
        deadlocked: (cycle) => finish({ status: 'deadlock', key, cycle }),
      }),
    ];
    if (interruptions.pending(call.signal)) finish();
    else look();
  });
}
