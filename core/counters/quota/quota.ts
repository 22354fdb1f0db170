// Add, Remove and Confirm on a Quota, in what they share between the two kinds of enforcement.
import type { CounterDefinition } from '../../definitions/types.ts';
import { quote, TallylockError } from '../../errors.ts';
import type { AddResult, CounterPorts } from '../api.ts';
import { smaller, usage, type Counts } from '../items/counts.ts';
import { eventualAmount, isLive, readEntry, replaceEntry } from '../items/entry.ts';
import { sameGeneration, type Entry } from '../items/entry.ts';
import { addHybrid, removeHybrid, type Attempt } from './hybrid.ts';
import type { CountBatcher } from './count-batcher.ts';
import { MAX_COUNT } from '../limits.ts';
import { describeKey, untilDecided } from '../writing/rounds.ts';
import { stableEntry } from '../recovery/stable-entry.ts';
import { addStrict, removeStrict } from './strict.ts';

export interface QuotaCall {
  readonly ports: CounterPorts;
  readonly batcher: CountBatcher;
  readonly definition: CounterDefinition;
  readonly id: string;
}

export function limitOf(definition: CounterDefinition, key: string): bigint | undefined {
  const limit = definition.overrides.get(key) ?? definition.limit;
  return limit === undefined ? undefined : BigInt(limit);
}

export function addEntry(call: QuotaCall, amount: bigint, ttlMs?: number): Promise<AddResult> {
  const { ports, batcher, definition, id } = call;
  const strict = definition.enforcement === 'Strict';
  const limit = limitOf(definition, batcher.of.key);
  const ceiling = limit ?? MAX_COUNT;
  const fits = (counts: Counts): boolean => usage(counts) + amount <= ceiling;
  const answer = (status: AddResult['status'], counts: Counts): AddResult => {
    if (status === 'limit-reached' && limit === undefined) {
      const message = `adding ${amount} would take ${describeKey(batcher.of)} past ${MAX_COUNT}`;
      throw new TallylockError('out_of_range', message);
    }
    return { status, used: smaller(usage(counts), MAX_COUNT), limit };
  };

  // A Hybrid add assumes that the id is new. If it is not, the failed write returns the entry.
  let seen: Entry | undefined;
  return untilDecided(batcher.of, async () => {
    const { recent } = batcher;
    const counts = recent && fits(recent) ? recent : await batcher.read();
    // After the count, or a racing add of this id could fill the key unseen between the two.
    if (strict || !fits(counts)) seen = await readEntry(ports, { ...batcher.of, id });
    const entry = await stableEntry(ports, batcher.of, seen);

    if (entry && isLive(entry)) {
      seen = await affirm(call, entry, ttlMs === undefined && entry.amount === amount);
      if (!isAffirmed(entry, seen)) return undefined;
      if (entry.amount !== amount) throw otherAmount(call, entry, amount);
      if (ttlMs === undefined && seen.lapsesAt !== undefined) return undefined;
      return answer('admitted', await batcher.read());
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
        lapsesAt: ttlMs === undefined ? undefined : at + Math.ceil(ttlMs),
      };
      return (strict ? addStrict : addHybrid)({ ports, batcher, counts }, entry, draft, ceiling);
    };
    const attempt = await (strict ? write() : batcher.limiter.run(amount, ceiling, write));
    if (!attempt) return undefined;
    if (attempt.status !== 'again') {
      return answer(attempt.status === 'done' ? 'admitted' : 'limit-reached', attempt.counts);
    }
    seen = attempt.found;
    return undefined;
  });
}

export async function removeEntry(call: QuotaCall, reservationOnly: boolean): Promise<boolean> {
  const { ports, batcher, definition, id } = call;
  const first = await readEntry(ports, { ...batcher.of, id });
  if (!first) return false;
  let seen: Entry | undefined = first;
  return untilDecided(batcher.of, async () => {
    const entry = await stableEntry(ports, batcher.of, seen);
    // A newer generation was added after this call began, and is not this call's to remove.
    if (!sameGeneration(first, entry) || !isLive(entry)) return false;
    if (reservationOnly && entry.lapsesAt === undefined) return false;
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
    const entry = await stableEntry(ports, batcher.of, seen);
    if (!entry || !isLive(entry)) return 'lapsed';
    seen = await affirm(call, entry, true);
    return isAffirmed(entry, seen) && seen.lapsesAt === undefined ? 'confirmed' : undefined;
  });
}

/** Takes a live entry out of reach of withdrawal and, if asked, of lapsing. */
async function affirm(call: QuotaCall, entry: Entry, forGood: boolean): Promise<Entry | undefined> {
  const state = entry.state === 'pending' ? 'admitted' : entry.state;
  const lapsesAt = forGood ? undefined : entry.lapsesAt;
  if (state === entry.state && lapsesAt === entry.lapsesAt) return entry;
  return (await replaceEntry(call.ports, call.batcher.of, entry, { ...entry, state, lapsesAt }))
    .found;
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
