// Each period of a Counter is stored as a counter of its own, such as `exports@2026-12`. The name
// says when its items expire, because the stream consumer and the sweep read no definitions.
import { set } from '../../clauses.ts';
import { EXPIRES } from '../../format.ts';
import type { Change } from '../../table.ts';
import { PERIOD_KEPT_MS } from '../limits.ts';

/** From the UTC date in a period's name to beyond its end, for any period in any time zone. */
const LONGEST_PERIOD_MS = 33 * 86_400_000;

/** No Counter has an `@` in its name. A period's name starts with its first date or its month. */
export function storedName(counter: string, period: string): string {
  return `${counter}@${period}`;
}

export function declaredName(stored: string): string {
  return stored.split('@')[0] ?? stored;
}

export function periodName(stored: string): string | undefined {
  return stored.split('@')[1];
}

/** When TTL may delete the items of a period, in seconds since the epoch. */
export function expiryOf(stored: string): number | undefined {
  const period = periodName(stored);
  if (period === undefined) return undefined;
  return (Date.parse(period.slice(0, 10)) + LONGEST_PERIOD_MS + PERIOD_KEPT_MS) / 1000;
}

/** For every update that may create an item. */
export function setExpiry(stored: string): Change[] {
  const expiry = expiryOf(stored);
  return expiry === undefined ? [] : [set(EXPIRES, expiry)];
}
