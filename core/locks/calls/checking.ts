// Whether a hold or a token is current: asked of the store now, or as a guard for a later write.
import { is } from '../../clauses.ts';
import { LOCK_DEFAULTS, type LockDefinition } from '../../definitions/types.ts';
import { TallylockError } from '../../errors.ts';
import { DRIFT } from '../../store-clock.ts';
import type { Check } from '../../table.ts';
import type { Validity } from '../api.ts';
import { isIntent } from '../rules/conflicts.ts';
import type { DriverPool } from '../keys/driver-pool.ts';
import type { HoldName } from './hold-name.ts';
import { itemKey, numberAttribute } from '../item/layout.ts';
import { ancestorsOf } from '../rules/request.ts';
import { endOf, holdsOf, type Claim, type KeyState, type Facts } from '../rules/state.ts';
import { endedHarmlessly, liveClaim, overdue } from '../rules/fate.ts';

const FRESH_MS = 1000;
const MAX_READINGS = 3;

export const NOT_HELD: Validity = { held: false, validForMs: 0 };

/** What may be promised of a hold that ends at this store time. */
export function promisedMs(end: number, latest: number): number {
  return Math.max(0, Math.floor((end - latest) * (1 - DRIFT)));
}

function leftMs(hold: Claim | undefined, facts: Facts): number {
  if (hold?.stage !== 'held' || overdue(hold, facts)) return 0;
  return promisedMs(endOf(hold, facts), facts.now.latest);
}

/** With `enclosing`, a hold that was released counts as held. */
export async function checkHold(
  drivers: DriverPool,
  { lock, id, member, heldKeys }: HoldName,
  minValidForMs: number,
  enclosing = false,
): Promise<Validity> {
  // No answer here rests on the spec, and looking up another store's Lock would delay each call.
  const definition = { ...LOCK_DEFAULTS, name: lock };
  return judge(drivers, minValidForMs, async () => {
    const seen = await Promise.all(
      heldKeys.map(async ({ key, token }) => {
        const { state } = await drivers.look(definition, key, minValidForMs + FRESH_MS);
        return { state, hold: { id, member, token, enclosing } };
      }),
    );
    const facts = drivers.sessionCache.facts(definition);
    const lefts = seen.map(({ state, hold }) =>
      endedHarmlessly(state, hold) ? Infinity : leftMs(liveClaim(state, hold, facts), facts),
    );
    return Math.min(...lefts);
  });
}

/** A token is current for as long as any hold of its ownership lasts. */
export function checkToken(
  drivers: DriverPool,
  definition: LockDefinition,
  key: string,
  token: number,
  minValidForMs: number,
): Promise<Validity> {
  return judge(drivers, minValidForMs, async () => {
    const look = async (each: string): Promise<KeyState> =>
      (await drivers.look(definition, each, minValidForMs + FRESH_MS)).state;
    const above = ancestorsOf(key, definition);
    const [state, ...ancestors] = await Promise.all([look(key), ...above.map(look)]);
    const facts = drivers.sessionCache.facts(definition);
    // A hold's intents can end before it does, and only they keep rivals off the keys above.
    const lastsMs = (hold: Claim): number =>
      Math.min(...[state, ...ancestors].map(({ claims }) => leftMs(claims.get(hold.id), facts)));
    const holds = holdsOf(state).filter((hold) => hold.stage === 'held' && !isIntent(hold));
    return Math.max(0, ...holds.filter((hold) => hold.number === token).map(lastsMs));
  });
}

/** A slow reading may have missed a renewal, so a no is only given from a prompt one. */
async function judge(
  { ports }: DriverPool,
  minValidForMs: number,
  read: () => Promise<number>,
): Promise<Validity> {
  const { clock } = ports.runtime;
  for (let readings = 0; readings < MAX_READINGS; readings++) {
    const startedAt = clock.now();
    const validForMs = await read();
    const held = validForMs > 0 && validForMs >= minValidForMs;
    if (held || clock.now() - startedAt < FRESH_MS) return { held, validForMs };
  }
  throw new TallylockError(
    'unavailable',
    'the store answers too slowly to check a hold; try again',
  );
}

/** A claim is removed before any rival is granted, so its presence needs no clock to mean "mine". */
export function guardsFor({ lock, id, heldKeys }: HoldName): Check[] {
  return heldKeys.map(({ key, token }) => ({
    op: 'check',
    key: itemKey(lock, key),
    when: is(numberAttribute(id), '=', token),
  }));
}
