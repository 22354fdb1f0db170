// Add, Remove and Confirm on a Quota, in what they share between the two kinds of enforcement.
import type { CounterDefinition } from '../../definitions/types.ts';
import { quote, TallylockError } from '../../errors.ts';
import type { AddResult, CounterPorts, RemoveRequest } from '../api.ts';
import { smaller, usage, type Counts } from '../items/counts.ts';
import { eventualAmount, isLive, readEntry, replaceEntry } from '../items/entry.ts';
import { sameGeneration, type Entry } from '../items/entry.ts';
import { joined, reserved, withoutShare, type Reservation } from '../items/shares.ts';
import { addHybrid, removeHybrid, type Attempt } from './hybrid.ts';
import type { CountBatcher } from './count-batcher.ts';
import { MAX_COUNT } from '../limits.ts';
import { describeKey, throwIfCancelled, untilDecided } from '../writing/rounds.ts';
import { stableEntry } from '../recovery/stable-entry.ts';
import { addStrict, removeStrict } from './strict.ts';

export interface QuotaCall {
  readonly ports: CounterPorts;
  readonly batcher: CountBatcher;
  readonly definition: CounterDefinition;
  readonly id: string;
  readonly signal?: AbortSignal;
}

export interface Addition {
  readonly amount: bigint;
  readonly ttlMs?: number;
  readonly requestId?: string;
}

export function limitOf(definition: CounterDefinition, key: string): bigint | undefined {
  const limit = definition.overrides.get(key) ?? definition.limit;
  return limit === undefined ? undefined : BigInt(limit);
}

export function addEntry(call: QuotaCall, addition: Addition): Promise<AddResult> {
  const { ports, batcher, definition, id, signal } = call;
  const { amount, ttlMs, requestId } = addition;
  const reservation = (from: number): Reservation | undefined =>
    ttlMs === undefined ? undefined : { lapsesAt: from + Math.ceil(ttlMs), requestId };
  const strict = definition.enforcement === 'Strict';
  const limit = limitOf(definition, batcher.of.key);
  const ceiling = limit ?? MAX_COUNT;
  const fits = (counts: Counts): boolean => usage(counts) + amount <= ceiling;
  const answer = (status: AddResult['status'], counts: Counts, created = false): AddResult => {
    if (status === 'limit-reached' && limit === undefined) {
      const message = `adding ${amount} would take ${describeKey(batcher.of)} past ${MAX_COUNT}`;
      throw new TallylockError('out_of_range', message);
    }
    return { status, created, used: smaller(usage(counts), MAX_COUNT), limit };
  };

  // A Hybrid add assumes that the id is new. If it is not, the failed write returns the entry.
  let seen: Entry | undefined;
  return untilDecided(batcher.of, async () => {
    const { recent } = batcher;
    const counts = recent && fits(recent) ? recent : await batcher.read();
    // After the count, or a racing add of this id could fill the key unseen between the two.
    if (strict || !fits(counts)) seen = await readEntry(ports, { ...batcher.of, id });
    const entry = await entryToActOn(call, seen);

    if (entry && isLive(entry)) {
      const wanted = reservation(ports.storeClock.now().latest);
      seen = await affirm(call, entry, entry.amount === amount ? joined(entry, wanted) : entry);
      if (!isAffirmed(entry, seen)) return undefined;
      if (entry.amount !== amount) throw otherAmount(call, entry, amount);
      return joined(seen, wanted) === seen ? answer('admitted', await batcher.read()) : undefined;
    }
    if (!fits(counts)) {
      // Waiting out a remove, or ending a reservation, may have made room.
      return entry === seen ? answer('limit-reached', counts) : undefined;
    }

    const write = (): Promise<Attempt> => {
      const at = ports.storeClock.now().latest;
      const draft = {
        id,
        amount,
        writer: batcher.writer.id,
        counted: false,
        inherited: eventualAmount(entry),
        at,
        ...reserved(reservation(at)),
      };
      const start = { ports, batcher, counts, signal };
      return (strict ? addStrict : addHybrid)(start, entry, draft, ceiling);
    };
    const attempt = await (strict ? write() : batcher.limiter.run(amount, ceiling, write));
    if (!attempt) return undefined;
    if (attempt.status !== 'again') {
      const created = attempt.status === 'done';
      return answer(created ? 'admitted' : 'limit-reached', attempt.counts, created);
    }
    seen = attempt.found;
    return undefined;
  });
}

export async function removeEntry(
  call: QuotaCall,
  { reservationOnly, requestId }: RemoveRequest,
): Promise<boolean> {
  const { ports, batcher, definition, id } = call;
  const first = await readEntry(ports, { ...batcher.of, id });
  if (!first) return false;
  let seen: Entry | undefined = first;
  return untilDecided(batcher.of, async () => {
    const entry = await entryToActOn(call, seen);
    // A newer generation was added after this call began, and is not this call's to remove.
    if (!sameGeneration(first, entry) || !isLive(entry)) return false;
    const left = reservationOnly ? withoutShare(entry, requestId) : undefined;
    if (left === entry) return false;
    if (left) {
      seen = await affirm(call, entry, left);
      return undefined;
    }
    const remove = definition.enforcement === 'Strict' ? removeStrict : removeHybrid;
    const attempt = await remove(
      { ports, batcher, counts: batcher.recent ?? (await batcher.read()) },
      entry,
    );
    if (attempt.status !== 'again') return true;
    seen = attempt.found;
    return undefined;
  });
}

export async function confirmEntry(call: QuotaCall): Promise<'confirmed' | 'lapsed'> {
  const { ports, batcher, id } = call;
  let seen = await readEntry(ports, { ...batcher.of, id });
  return untilDecided(batcher.of, async () => {
    const entry = await entryToActOn(call, seen);
    if (!entry || !isLive(entry)) return 'lapsed';
    seen = await affirm(call, entry, joined(entry, undefined));
    return isAffirmed(entry, seen) && seen.lapsesAt === undefined ? 'confirmed' : undefined;
  });
}

async function entryToActOn(call: QuotaCall, seen: Entry | undefined): Promise<Entry | undefined> {
  const entry = await stableEntry(call.ports, call.batcher.of, seen);
  throwIfCancelled(call.signal);
  return entry;
}

/** Changes a live entry, and takes it out of reach of withdrawal. Returns it as it then stands. */
async function affirm(call: QuotaCall, entry: Entry, changed: Entry): Promise<Entry | undefined> {
  const after: Entry = entry.state === 'pending' ? { ...changed, state: 'admitted' } : changed;
  if (after === entry) return entry;
  return (await replaceEntry(call.ports, call.batcher.of, entry, after)).found;
}

function isAffirmed(entry: Entry, found: Entry | undefined): found is Entry {
  return sameGeneration(entry, found) && (found.state === 'admitted' || found.state === 'counted');
}

function otherAmount({ batcher, id }: QuotaCall, entry: Entry, amount: bigint): TallylockError {
  return new TallylockError(
    'already_exists',
    `id ${quote(id)} is already counted on ${describeKey(batcher.of)} with amount ${entry.amount}, ` +
      `not ${amount}; remove it first to change its amount`,
  );
}
