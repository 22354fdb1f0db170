// Claims one key, and waits in its line for as long as the call allows.
import { isPassing } from '../../errors.ts';
import type { Refusal } from '../api.ts';
import { termsFor, type Call, type Office } from './call.ts';
import {
  claimKey,
  placed,
  refuse,
  type Claiming,
  type Placed,
  type Terms,
} from '../keys/claim-operations.ts';
import type { Desk } from '../keys/desk.ts';
import type { Step } from '../rules/plan.ts';
import type { Session } from '../sessions/session.ts';

export interface Claimed extends Placed {
  readonly key: string;
  readonly terms: Terms;
}

export interface Claimant {
  enlist(): Promise<Session>;
  /** The step failed before it stored anything, so there is nothing to withdraw from its key. */
  leftNothing(): void;
}

/** After a deadlock or an error the claim may remain, for the caller to withdraw. */
export async function claimStep(
  office: Office,
  call: Call,
  step: Step,
  provisional: boolean,
  claimant: Claimant,
): Promise<Claimed | Refusal> {
  const { ports, desks, sessions, interruptions } = office;
  const { key } = step;
  const leftMs = (): number => call.waitUntil - ports.runtime.clock.now();
  const outer = call.within?.lock === call.definition.name ? call.within : undefined;
  const stake = outer?.stakes.find((other) => other.key === key);
  const within = outer && stake && { id: outer.id, token: stake.token };
  // A timed claim needs no heartbeat until it has to wait.
  let needsSession =
    call.ttlMs === undefined || provisional || (leftMs() > 0 && !!sessions.current);
  let place: number | undefined;
  let queued = false;
  let desk: Desk | undefined;

  for (;;) {
    interruptions.check(call.signal);
    try {
      const session = needsSession ? await claimant.enlist() : undefined;
      const terms = termsFor(call, step, { pod: ports.pod, session, provisional });
      const claiming = { key, terms, within, place, waitMs: session ? leftMs() : 0 };
      desk = desks.at(call.definition, key);
      const answer = await desk.run(claimKey(claiming));
      if (answer.status === 'placed') return { ...answer, key, terms };
      if (answer.status !== 'queued') {
        const soonEnough = answer.status === 'too-soon' && answer.retryAfterMs < leftMs();
        const worthWaiting = soonEnough || (answer.status === 'busy' && leftMs() > 0);
        if (session || !worthWaiting) return answer;
        needsSession = true;
      } else if (session) {
        queued = true;
        place = answer.place ?? place;
        const turn = await awaitTurn(office, call, claiming, session);
        if (turn?.status === 'placed') desk.handedOver();
        if (turn) return turn.status === 'placed' ? { ...turn, key, terms } : turn;
      }
    } catch (error) {
      if (!queued && !desk?.mayCarry(call.id)) claimant.leftNothing();
      // A waiter keeps its place through an outage.
      if (!queued || !isPassing(error) || leftMs() <= 0) throw error;
    }
  }
}

/** Resolves with nothing when the claim has to be looked at again. */
function awaitTurn(
  { ports, desks, deadlocks, interruptions }: Office,
  call: Call,
  claiming: Claiming,
  session: Session,
): Promise<Placed | Refusal | undefined> {
  const { clock } = ports.runtime;
  const { key, terms } = claiming;
  const desk = desks.at(call.definition, key);
  return new Promise((resolve) => {
    const finish = (turn?: Placed | Refusal): void => {
      for (const stop of stops.splice(0)) stop();
      resolve(turn);
    };
    const look = (): void => {
      const { state } = desk;
      const claim = state?.claims.get(terms.id);
      if (!state || !claim) return finish();
      const turn = placed(state, terms);
      // A timed hold stands without the session; anything else is claimed anew under the next one.
      if (turn && (session.alive || claim.session === undefined)) return finish(turn);
      if (!session.alive) return finish();
      const { minIntervalMs, lockDelayMs } = call.definition;
      if (minIntervalMs === 0 && lockDelayMs === 0) return;
      const waitMs = call.waitUntil - clock.now();
      if (refuse(state, desk.moment(), { ...claiming, waitMs }, claim)) finish();
    };
    const stops = [
      desk.subscribe(look),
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
