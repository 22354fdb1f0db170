// Which period a call on one id belongs to. Early in a period, an add first looks at the id's slot
// in the period before. If the id is counted there, the add is a repeat. If not, the add closes the
// slot, so that neither a late write nor a sidecar whose clock is behind can charge it there too.
import { readMany } from '../../batch-read.ts';
import type { CounterDefinition } from '../../definitions/types.ts';
import { quote, TallylockError } from '../../errors.ts';
import { MARGIN_MS } from '../../store-clock.ts';
import type { CounterPorts, EntryKey } from '../api.ts';
import { closedSlot, decodeEntry, isClosedSlot, isLive, SlotClosed } from '../items/entry.ts';
import { readEntry, replaceEntry, type Entry } from '../items/entry.ts';
import { entryKey } from '../items/layout.ts';
import { MAX_HOURLY_RESERVATION_MS, MAX_RESERVATION_MS } from '../limits.ts';
import { stableEntry } from '../recovery/stable-entry.ts';
import { describeKey, untilDecided } from '../writing/rounds.ts';
import { placeAt, placesBetween, type Place } from './place.ts';

/** An id that comes again this soon, in the next period, is the same call and not a new use. */
function repeatWindowMs({ period }: CounterDefinition): number {
  return period === 'Hour' ? 600_000 : 3_600_000;
}

/** Confirm looks this far back, at one item for each period. */
export function maxReservationMs({ period }: CounterDefinition): number {
  return period === 'Hour' ? MAX_HOURLY_RESERVATION_MS : MAX_RESERVATION_MS;
}

/** No other process believes that it is later than this. */
function latestAnywhere({ storeClock }: CounterPorts): number {
  return storeClock.now().latest + 2 * MARGIN_MS;
}

export interface Target extends EntryKey {
  readonly definition: CounterDefinition;
}

type Places = readonly [Place, ...Place[]];

/** Runs adds that stand or fall together, each in its period. `add` gets their places in order. */
export function addInPeriods<Result extends { readonly status: string }>(
  ports: CounterPorts,
  targets: readonly [Target, ...Target[]],
  add: (places: Places) => Promise<Result>,
): Promise<Result> {
  if (!targets.some(({ definition }) => definition.period)) {
    return add(targets.map(({ counter, key }): Place => ({ counter, key })) as [Place]);
  }
  let notBefore = 0;
  return untilDecided(targets[0], async () => {
    const now = Math.max(notBefore, ports.storeClock.now().earliest);
    const places = await Promise.all(targets.map((target) => placeOfAdd(ports, target, now)));
    const result = await add(places as [Place]).catch((error: unknown) => {
      if (!(error instanceof SlotClosed)) throw error;
      return undefined;
    });
    if (result?.status === 'admitted') return result;
    // A refusal is no answer once the period is over, or the id has moved on to the next one.
    const ends = await Promise.all(
      places.map((place, at) => endIfOver(ports, place, targets[at]?.id ?? '')),
    );
    notBefore = Math.max(notBefore, ...ends);
    return ends.some((end) => end > 0) ? undefined : result;
  });
}

async function endIfOver(ports: CounterPorts, place: Place, id: string): Promise<number> {
  const end = place.period?.end ?? Infinity;
  if (end > latestAnywhere(ports)) return 0;
  if (end <= ports.storeClock.now().earliest) return end;
  return isClosedSlot(await readEntry(ports, { ...place, id })) ? end : 0;
}

async function placeOfAdd(ports: CounterPorts, target: Target, now: number): Promise<Place> {
  const { definition, key, id } = target;
  const current = placeAt(definition, key, now);
  const windowMs = repeatWindowMs(definition);
  if (!current.period || now - current.period.start >= windowMs) return current;
  const earlier = placeAt(definition, key, current.period.start - 1);
  // Assumes that the slot is empty. If it is not, the failed write returns the entry.
  let seen: Entry | undefined;
  return untilDecided(target, async () => {
    const entry = await stableEntry(ports, earlier, seen);
    if (isClosedSlot(entry)) return current;
    if (entry && isLive(entry)) {
      const isRecent = now - Math.max(entry.at, entry.asOf ?? 0) < windowMs;
      return isRecent || entry.lapsesAt !== undefined ? earlier : current;
    }
    const closed = closedSlot(id, entry, ports.storeClock.now().latest);
    seen = (await replaceEntry(ports, earlier, entry, closed)).found;
    return undefined;
  });
}

/** A repeated remove stops at the tombstone that it left. Another call looks past one. */
type Purpose = 'remove' | 'change';

/**
 * An earlier period is there to be billed, so only a reservation can be changed in it, or anything
 * while a call may still be repeated.
 */
export async function placeOfEntry(
  ports: CounterPorts,
  target: Target,
  purpose: Purpose,
): Promise<Place> {
  const found = await findEntry(ports, target, purpose);
  if (found && !found.closed) return found.place;
  return placeAt(target.definition, target.key, ports.storeClock.now().earliest);
}

/** Reaches into a closed period too, where a repeat finds its reservation made permanent. */
export async function placeOfConfirm(
  ports: CounterPorts,
  target: Target,
  amount: bigint | undefined,
): Promise<Place> {
  const found = await findEntry(ports, target, 'change');
  if (!found) return placeAt(target.definition, target.key, ports.storeClock.now().earliest);
  const { place, entry, closed } = found;
  if (!closed || !isLive(entry) || (amount ?? entry.amount) === entry.amount) return place;
  throw new TallylockError(
    'failed_precondition',
    `id ${quote(entry.id)} was settled at ${entry.amount} on ${describeKey(place)}, and that period is over`,
  );
}

interface Found {
  readonly place: Place;
  readonly entry: Entry;
}

/** In the latest period that knows the id, unless a reservation of an earlier one outlasts that. */
async function findEntry(
  ports: CounterPorts,
  { definition, key, id }: Target,
  purpose: Purpose,
): Promise<(Found & { closed: boolean }) | undefined> {
  const now = ports.storeClock.now().earliest;
  const { period } = placeAt(definition, key, now);
  if (!period) return undefined;
  const windowMs = repeatWindowMs(definition);
  const search = (from: number, until: number): Promise<Found[]> =>
    readKnown(ports, placesBetween(definition, key, from, until), id);
  const settles = (latest: Found | undefined): boolean =>
    latest !== undefined && (purpose === 'remove' || isLive(latest.entry));
  const known = await search(now, latestAnywhere(ports));
  if (!settles(known[0])) {
    known.push(...(await search(now - maxReservationMs(definition) - windowMs, period.start - 1)));
  }
  const found = settles(known[0]) ? known[0] : (known.find(outlastsItsPeriod) ?? known[0]);
  if (!found?.place.period) return undefined;
  const closed = now - found.place.period.end >= windowMs && found.entry.lapsesAt === undefined;
  return { ...found, closed };
}

/** A reservation, or what was still one when its period ended. */
function outlastsItsPeriod({ place, entry }: Found): boolean {
  const confirmedLater = (entry.asOf ?? 0) >= (place.period?.end ?? Infinity);
  return isLive(entry) && (entry.lapsesAt !== undefined || confirmedLater);
}

async function readKnown(
  { runtime, table }: CounterPorts,
  places: readonly Place[],
  id: string,
): Promise<Found[]> {
  if (places.length === 0) return [];
  const keys = places.map((place) => entryKey({ ...place, id }));
  const items = await readMany(runtime, table, keys);
  return places.flatMap((place, at) => {
    const entry = items[at] && decodeEntry(items[at]);
    return entry && !isClosedSlot(entry) ? { place, entry } : [];
  });
}
