// How a caller gets a hold, with the cancellations and repeats of a real client.
import type { LockDefinition } from '../../../core/definitions/types.ts';
import {
  DISCONNECTED,
  type AcquireRequest,
  type HoldEvent,
  type Locks,
} from '../../../core/locks/api.ts';
import type { MemoryTable } from '../store/memory-table.ts';
import { call } from '../world/call.ts';
import type { Fleet, Member } from '../world/fleet.ts';
import type { World } from '../world/world.ts';
import { weakestOf, type Specs } from './changes.ts';
import { promise, siblings, type Ask, type Hold, type LockRecord, type Try } from './record.ts';
import type { Scenario } from './scenario.ts';

export interface Stage {
  readonly world: World;
  readonly scenario: Scenario;
  readonly table: MemoryTable;
  readonly sidecars: Fleet<Locks>;
  readonly specs: Specs;
  readonly record: LockRecord;
}

export interface Holding {
  readonly hold: Hold;
  readonly sidecar: Member<Locks>;
  closeStream(broken?: boolean): void;
}

export function newAsk(
  { world, record, specs }: Stage,
  declared: LockDefinition,
  request: AcquireRequest,
  attached: boolean,
): Ask {
  const name = `ask-${record.asks.length + 1}`;
  const owned = { ...request, owner: request.owner ?? `owner-${record.asks.length + 1}` };
  const lock = specs.weakest(declared);
  const ask = { name, lock, terms: lock, request: owned, attached, from: world.now, tries: [] };
  record.asks.push(ask);
  return ask;
}

export async function obtain(stage: Stage, ask: Ask): Promise<Holding | undefined> {
  const { world, scenario, sidecars } = stage;
  const { dice } = world;
  const soon = (): number => dice.spread(0.1, 2 * scenario.paceMs);
  if (ask.request.requestId !== undefined) {
    // The client hears nothing of its first try. It repeats it before or after giving that one up.
    const cancelInMs = ask.attached || dice.chance(0.6) ? soon() : undefined;
    const first = attempt(stage, ask, await sidecars.any(), { cancelInMs, heard: false });
    await world.sleep(ask.attached ? cancelInMs! : soon());
    world.reach('acquire repeated');
    const [holding] = await Promise.all([attempt(stage, ask, await sidecars.any()), first]);
    return holding;
  }
  const cancelInMs = dice.chance(scenario.share.cancel) ? soon() : undefined;
  return attempt(stage, ask, await sidecars.any(), { cancelInMs, heard: true });
}

export async function attempt(
  { world, scenario, record, specs }: Stage,
  ask: Ask,
  sidecar: Member<Locks>,
  { cancelInMs, heard }: { cancelInMs?: number; heard: boolean } = { heard: true },
): Promise<Holding | undefined> {
  const { process } = sidecar;
  const stream = new AbortController();
  const attempted: Try = { from: world.now, until: Infinity, cancelled: false };
  ask.tries.push(attempted);
  let hold: Hold | undefined;
  const closeStream = (broken = false): void =>
    void process.after(0.05, () => stream.abort(broken ? DISCONNECTED : undefined));

  if (cancelInMs !== undefined) {
    world.scheduler.after(cancelInMs, () => {
      if (hold) return;
      const broken = world.dice.chance(2 * scenario.share.disconnect);
      world.note(ask.name, broken ? 'loses the connection of a try' : 'cancels a try');
      attempted.cancelled = attempted.until === Infinity;
      attempted.broken = ask.attached && (broken || ask.request.explicitRelease);
      attempted.released = ask.attached && !attempted.broken;
      closeStream(broken);
    });
  }
  const listen = (event: HoldEvent): void => {
    if (!hold || stream.signal.aborted) return;
    world.note(process.name, '←', ask.name, event);
    if (hold.ended) world.violate('L5', `${ask.name} heard more after its end`);
    if (event.type === 'ended') hold.ended = { at: world.now, reason: event.reason };
    else promise(hold, process, event.validForMs);
  };
  const send = async (locks: Locks) => {
    const { request, attached } = ask;
    const { signal } = stream;
    const seen = specs.seenBy(process, ask.lock);
    // Re-entry takes no new permits, so the total under which its ownership began still holds.
    const totals = siblings(record, { ...ask, terms: seen })
      .filter((other) => other !== ask)
      .map((other) => other.terms.permits);
    const terms = { ...seen, permits: Math.max(seen.permits, ...totals) };
    ask.terms =
      ask.terms === ask.lock && attempted === ask.tries[0] ? terms : weakestOf([terms, ask.terms]);
    const outcome = await (attached
      ? locks.hold(request, signal, listen)
      : locks.acquire(request, signal));
    if (outcome.status !== 'granted' || attempted.cancelled || !heard) return outcome;
    hold = ask.hold = {
      ask,
      name: outcome.hold,
      grants: outcome.grants,
      sidecar: process,
      from: world.now,
      promisedUntil: world.now + outcome.validForMs / process.rate,
      extensions: [],
      letGoAt: Infinity,
      cutAt: Infinity,
      revokedAt: Infinity,
      questions: [],
      releases: [],
      publishes: [],
      guardedWrites: [],
    };
    record.holds.push(hold);
    return outcome;
  };
  const what = [ask.name, ask.attached ? 'hold' : 'acquire', ask.request];
  await call(
    sidecar,
    attempted,
    what,
    send,
    ({ code }) => code === 'canceled' && attempted.cancelled,
  );
  if (attempted.answer) world.reach(`acquire: ${attempted.answer.status}`);
  if (attempted.cancelled) world.reach('acquire cancelled');
  return hold && { hold, sidecar, closeStream };
}
