// Where a key's entries and counts are stored at a given time.
import type { CounterDefinition } from '../../definitions/types.ts';
import { quote, TallylockError } from '../../errors.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { storedName } from '../items/period-name.ts';
import { PERIOD_KEPT_MS } from '../limits.ts';
import { periodAt, type Period } from './calendar.ts';

/** `counter` is the name under which the period, if there is one, is stored. */
export interface Place extends CounterKey {
  readonly period?: Period;
}

export function placeAt(definition: CounterDefinition, key: string, time: number): Place {
  const { name, period: unit, timeZone } = definition;
  if (unit === undefined) return { counter: name, key };
  const period = periodAt(unit, timeZone, time);
  return { counter: storedName(name, period.name), key, period };
}

/** The place of each period between two times, the latest first. */
export function placesBetween(
  definition: CounterDefinition,
  key: string,
  from: number,
  until: number,
): Place[] {
  const places: Place[] = [];
  for (let time = until; time >= from;) {
    const place = placeAt(definition, key, time);
    places.push(place);
    time = (place.period?.start ?? -Infinity) - 1;
  }
  return places;
}

/** The place that a caller means by `at`, or by leaving it out. */
export function placeAsked(
  { storeClock }: CounterPorts,
  definition: CounterDefinition,
  key: string,
  at?: number,
): Place {
  const { name, period } = definition;
  if (period === undefined) {
    if (at === undefined) return { counter: name, key };
    const message = `Counter ${quote(name)} has no period, so it has no other time to read; leave out at`;
    throw new TallylockError('failed_precondition', message);
  }
  const now = storeClock.now().earliest;
  if (at === undefined) return placeAt(definition, key, now);
  const place = Math.abs(at - now) < 2 * PERIOD_KEPT_MS ? placeAt(definition, key, at) : undefined;
  if (place?.period && place.period.end + PERIOD_KEPT_MS > now) return place;
  const days = PERIOD_KEPT_MS / 86_400_000;
  throw new TallylockError(
    'out_of_range',
    at > now
      ? `at is more than ${2 * days} days ahead`
      : `at lies in a period that has expired; each is kept for ${days} days after its end`,
  );
}

/** By the same bound on the store's time that chooses a period. */
export function resetOf({ storeClock }: CounterPorts, { period }: Place): { resetsInMs?: number } {
  return period ? { resetsInMs: Math.max(0, period.end - storeClock.now().earliest) } : {};
}
