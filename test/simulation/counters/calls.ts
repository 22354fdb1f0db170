// What the callers of a Quota do.
import type { Counters } from '../../../core/counters/api.ts';
import { TallylockError } from '../../../core/errors.ts';
import { call, type Call } from '../world/call.ts';
import type { Answer, EntryCall } from './check-entries.ts';
import { COUNTER, MAX_RESERVATION_MS } from './scenario.ts';
import type { Stage } from './stage.ts';

type Request = Omit<EntryCall, keyof Call<Answer>>;

/** One call, and what its caller does about the outcome. */
export async function act(stage: Stage, calls: EntryCall[]): Promise<void> {
  const { dice, faults } = stage.world;
  const { reservations, ids } = stage.scenario;
  const racing = stage.scenario.calls === 'race';
  const kind =
    racing || dice.chance(0.6) ? 'add' : reservations && dice.chance(0.4) ? 'confirm' : 'remove';
  const id = `id-${dice.whole(1, ids)}`;
  const amount = kind === 'add' ? (racing ? 1 : dice.pick([1, 1, 1, 1, 2, 3])) : undefined;
  const reserving = kind === 'add' && reservations && dice.chance(0.6);
  const ttlMs = reserving ? dice.whole(1_000, MAX_RESERVATION_MS) : undefined;
  const requestId = reserving && dice.chance(0.8) ? dice.id(4) : undefined;
  const request: Request = { kind, id, amount, ttlMs, requestId };
  const patienceMs = !faults.calm && dice.chance(0.15) ? dice.spread(1, 1_000) : undefined;
  const made = await makeCall(stage, calls, request, patienceMs);
  if (made.cancelledAt !== undefined && kind === 'add') {
    await makeCall(stage, calls, request);
    await makeCall(stage, calls, { kind: 'remove', id });
  } else if (reserving && dice.chance(0.5)) {
    await stage.world.sleep(dice.spread(1, 500));
    await makeCall(stage, calls, { kind: 'give-back', id, requestId });
  }
}

/** Returns when the call has ended, or its caller has run out of patience. */
async function makeCall(
  { world, sidecars }: Stage,
  calls: EntryCall[],
  request: Request,
  patienceMs?: number,
): Promise<EntryCall> {
  const { kind, id, amount, ttlMs, requestId } = request;
  const sidecar = await sidecars.any();
  const made: EntryCall = { ...request, from: world.now, until: Infinity };
  const title = `#${calls.push(made)} ${kind}`;
  const leaving = new AbortController();
  const outcome: Call<Answer | 'cancelled'> = { from: world.now, until: Infinity };
  const ended = call(sidecar, outcome, [title, id, { amount, ttlMs, requestId }], (counters) =>
    send(counters, request, leaving.signal),
  ).then((answer) => {
    made.until = world.now;
    made.failed = answer === undefined;
    if (answer) world.reach(`${kind}: ${answer}`);
    if (!leaving.signal.aborted && answer !== 'cancelled') made.answer = answer;
  });
  await Promise.race([ended, ...(patienceMs === undefined ? [] : [world.sleep(patienceMs)])]);
  if (made.until === Infinity) {
    world.note('caller', `cancels ${title}`);
    made.cancelledAt = world.now;
    leaving.abort();
  }
  return made;
}

async function send(
  counters: Counters,
  { kind, id, amount = 1, ttlMs, requestId }: Request,
  signal: AbortSignal,
): Promise<Answer | 'cancelled'> {
  const entry = { ...COUNTER, id, requestId };
  try {
    if (kind === 'confirm') return await counters.confirm(entry, signal);
    if (kind === 'add') {
      const added = await counters.add({ ...entry, amount: BigInt(amount), ttlMs }, signal);
      return added.created ? 'created' : added.status;
    }
    const reservationOnly = kind === 'give-back';
    return (await counters.remove({ ...entry, reservationOnly }, signal)) ? 'removed' : 'not-there';
  } catch (error) {
    if (error instanceof TallylockError && error.code === 'already_exists') return 'other-amount';
    if (error instanceof TallylockError && error.code === 'canceled') return 'cancelled';
    throw error;
  }
}
