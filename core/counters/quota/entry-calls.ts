// Add, Remove and Confirm on a Quota, in what they share between the two kinds of enforcement.
import { quote, TallylockError } from '../../errors.ts';
import type { AddResult, CounterKey, CounterPorts, RemoveRequest } from '../api.ts';
import { usage, type Counts } from '../items/counts.ts';
import { isUnsure, surelyFits } from '../items/doubt.ts';
import { isLive, newEntry, readEntry, replaceEntry } from '../items/entry.ts';
import { sameGeneration, sameOrigin, type Entry } from '../items/entry.ts';
import { joined, reserved, withoutShare, type Reservation } from '../items/shares.ts';
import { addHybrid, removeHybrid, type Attempt, type Start } from './hybrid.ts';
import type { CountBatcher } from './count-batcher.ts';
import type { KeyLimit } from '../keys/key-limit.ts';
import { describeKey, throwIfCancelled, untilDecided } from '../writing/rounds.ts';
import { stableEntry } from '../recovery/stable-entry.ts';
import { addStrict, removeStrict } from './strict.ts';

export interface QuotaCall {
  readonly ports: CounterPorts;
  readonly batcher: CountBatcher;
  readonly limit: KeyLimit;
  readonly id: string;
  readonly signal?: AbortSignal;
}

export interface Addition {
  readonly amount: bigint;
  readonly ttlMs?: number;
  readonly requestId?: string;
}

export function reservationOf(
  { ttlMs, requestId }: Addition,
  from: number,
): Reservation | undefined {
  return ttlMs === undefined ? undefined : { lapsesAt: from + Math.ceil(ttlMs), requestId };
}

export function addEntry(call: QuotaCall, addition: Addition): Promise<AddResult> {
  const { ports, batcher, limit, id } = call;
  const { amount } = addition;
  const { ceiling, strict } = limit;
  const demand = { amount, limit: ceiling, strict };
  const fits = (counts: Counts): boolean => usage(counts) + amount <= ceiling(counts);

  // An add assumes that the id is new. If it is not, the attempt comes back with the entry.
  let seen: Entry | undefined;
  return untilDecided(batcher.of, async () => {
    const { recent } = batcher;
    const counts = recent && surelyFits(recent, demand) ? recent : await batcher.read();
    await limit.catchUp(counts);
    // After the count, or a racing add of this id could fill the key unseen between the two.
    if (!surelyFits(counts, demand)) seen = await readEntry(ports, { ...batcher.of, id });
    const entry = await entryToActOn(call, seen);

    if (entry && isLive(entry)) {
      const now = ports.storeClock.now().latest;
      const wanted = reservationOf(addition, now);
      seen = await affirm(
        call,
        entry,
        entry.amount === amount ? joined(entry, wanted, now) : entry,
      );
      if (!isAffirmed(entry, seen)) return undefined;
      if (entry.amount !== amount) throw otherAmount(batcher.of, entry, amount);
      if (joined(seen, wanted, now) !== seen) return undefined;
      return limit.answer('admitted', await batcher.read(), 0n);
    }
    if (!fits(counts)) {
      // Waiting out a remove, or ending a reservation, may have made room.
      return entry === seen ? limit.answer('limit-reached', counts, amount) : undefined;
    }
    if (isUnsure(counts, demand)) {
      await batcher.recounts.untilSure(counts, demand);
      return undefined;
    }

    const write = async (): Promise<Attempt> => {
      const start = await begin(call, counts);
      const at = ports.storeClock.now().latest;
      const reservation = reserved(reservationOf(addition, at));
      const added = newEntry(batcher.writer, entry, { id, amount, at, ...reservation });
      return (strict ? addStrict : addHybrid)(start, entry, added, ceiling);
    };
    const attempt = await (strict ? write() : batcher.limiter.run(amount, ceiling(counts), write));
    if (!attempt) return undefined;
    if (attempt.status === 'refused' && fits(attempt.counts)) return undefined;
    if (attempt.status !== 'again') {
      const created = attempt.status === 'done';
      if (!created && (await limit.catchUp(attempt.counts))) return undefined;
      return {
        ...limit.answer(created ? 'admitted' : 'limit-reached', attempt.counts, amount),
        created,
      };
    }
    seen = attempt.found;
    return undefined;
  });
}

export async function removeEntry(
  call: QuotaCall,
  { reservationOnly, requestId }: RemoveRequest,
): Promise<boolean> {
  const { ports, batcher, limit, id } = call;
  const first = await readEntry(ports, { ...batcher.of, id });
  if (!first) return false;
  let seen: Entry | undefined = first;
  return untilDecided(batcher.of, async () => {
    const entry = await entryToActOn(call, seen);
    // A newer entry was added after this call began, and is not this call's to remove.
    if (!sameOrigin(first, entry) || !isLive(entry)) return false;
    const left = reservationOnly ? withoutShare(entry, requestId) : undefined;
    if (left === entry) return false;
    if (left) {
      seen = await affirm(call, entry, left);
      return undefined;
    }
    const start = await begin(call, batcher.recent ?? (await batcher.read()));
    const attempt = await (limit.strict ? removeStrict : removeHybrid)(start, entry);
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
    seen = await affirm(call, entry, joined(entry, undefined, ports.storeClock.now().latest));
    return isAffirmed(entry, seen) && seen.lapsesAt === undefined ? 'confirmed' : undefined;
  });
}

/** The last moment at which a call gives way: to a recount, or because its caller has left. */
async function begin({ ports, batcher, signal }: QuotaCall, seen: Counts): Promise<Start> {
  const counts = await batcher.recounts.afterPause(batcher.recent ?? seen);
  throwIfCancelled(signal);
  return { ports, batcher, counts, signal };
}

export async function entryToActOn(
  call: QuotaCall,
  seen: Entry | undefined,
): Promise<Entry | undefined> {
  const entry = await stableEntry(call.ports, call.batcher.of, seen);
  throwIfCancelled(call.signal);
  return entry;
}

/** Changes a live entry, and takes it out of reach of withdrawal. Returns it as it then stands. */
async function affirm(call: QuotaCall, entry: Entry, changed: Entry): Promise<Entry | undefined> {
  const after: Entry = entry.state === 'pending' ? { ...changed, state: 'admitted' } : changed;
  if (after === entry) return entry;
  const { found, unanswered } = await replaceEntry(call.ports, call.batcher.of, entry, after);
  // The entry has ended since, perhaps after this change: starting again could apply the call twice.
  if (unanswered && changed !== entry && !(sameOrigin(entry, found) && isLive(found)))
    throw unanswered;
  return found;
}

function isAffirmed(entry: Entry, found: Entry | undefined): found is Entry {
  return sameGeneration(entry, found) && (found.state === 'admitted' || found.state === 'counted');
}

export function otherAmount(of: CounterKey, entry: Entry, amount: bigint): TallylockError {
  return new TallylockError(
    'already_exists',
    `id ${quote(entry.id)} is already counted on ${describeKey(of)} with amount ${entry.amount}, ` +
      `not ${amount}; Resize changes its amount`,
  );
}
