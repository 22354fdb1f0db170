// C4 and C8: the calls on one id must look as if they took effect one at a time, each at some moment
// of its call. A call that failed may take effect at any later moment, or never.
import type { Call } from '../world/call.ts';

export type Answer =
  | 'created'
  | 'admitted'
  | 'limit-reached'
  | 'other-amount'
  | 'removed'
  | 'not-there'
  | 'confirmed'
  | 'lapsed'
  /** What the last listing showed: the amount, or 0. */
  | number;

export interface EntryCall extends Call<Answer> {
  readonly kind: 'add' | 'remove' | 'give-back' | 'confirm' | 'list';
  readonly id: string;
  readonly amount?: number;
  readonly ttlMs?: number;
  readonly requestId?: string;
  /** When its caller left. */
  cancelledAt?: number;
  /** Whether it ended in an error other than that, or its sidecar died. */
  failed?: boolean;
}

interface Reservation {
  /** The adds whose terms it must last for. */
  readonly terms: readonly EntryCall[];
  readonly shares: readonly (string | undefined)[];
}

/** Absent when the id is not counted. */
type Entry = { readonly amount: number; readonly reserved?: Reservation } | undefined;

/** The store's servers may be half a second apart, and each sidecar knows their time roughly. */
const EARLY_MS = 500;
const LATE_MS = 3_500;

/** The promise that the answers about one id break, if any. */
export function brokenPromise(calls: readonly EntryCall[]): string | undefined {
  if (explicable(calls)) return undefined;
  return ['C8', 'cancelling'].find((waived) => explicable(calls, waived)) ?? 'C4';
}

function apply(entry: Entry, call: EntryCall, waived?: string): [Answer, Entry][] {
  const { kind, amount = 0, ttlMs, requestId } = call;
  if (kind === 'list') return [[entry?.amount ?? 0, entry]];
  if (kind === 'remove') return [[entry ? 'removed' : 'not-there', undefined]];
  if (kind === 'confirm')
    return [entry ? ['confirmed', { amount: entry.amount }] : ['lapsed', undefined]];
  if (kind === 'give-back') {
    if (!entry?.reserved) return [['not-there', entry]];
    const shares = entry.reserved.shares.filter((share) => share !== requestId);
    const gone: [Answer, Entry] = ['removed', undefined];
    if (shares.length === 0) return [gone];
    const kept: [Answer, Entry] = [
      'not-there',
      { ...entry, reserved: { ...entry.reserved, shares } },
    ];
    return waived === 'C8' ? [kept, gone] : [kept];
  }
  if (!entry) {
    const reserved = ttlMs === undefined ? undefined : { terms: [call], shares: [requestId] };
    return [
      ['created', { amount, reserved }],
      ['limit-reached', undefined],
    ];
  }
  if (entry.amount !== amount) return [['other-amount', entry]];
  if (ttlMs === undefined || !entry.reserved) return [['admitted', { amount }]];
  const { terms, shares } = entry.reserved;
  if (shares.includes(requestId)) return [['admitted', entry]];
  const reserved = { terms: requestId ? [...terms, call] : terms, shares: [...shares, requestId] };
  return [['admitted', { amount, reserved }]];
}

function explicable(calls: readonly EntryCall[], waived?: string): boolean {
  const deadEnds = new Set<string>();
  const search = (open: readonly EntryCall[], entry: Entry): boolean => {
    const answered = open.filter(({ answer }) => answer !== undefined);
    if (answered.length === 0) return true;
    const { terms = [], shares = [] } = entry?.reserved ?? {};
    const places = (some: readonly EntryCall[]) => some.map((call) => calls.indexOf(call)).sort();
    const place = JSON.stringify([entry?.amount, shares.toSorted(), places(terms), places(open)]);
    if (deadEnds.has(place)) return false;
    deadEnds.add(place);

    const latest = Math.min(...answered.map(({ until }) => until));
    const lapsesAt = (side: 'from' | 'until'): number =>
      terms.length === 0 ? Infinity : Math.max(...terms.map((add) => add[side] + add.ttlMs!));
    if (latest > lapsesAt('from') - EARLY_MS && search(open, undefined)) return true;
    return open.some((call) => {
      if (call.from > latest || call.from > lapsesAt('until') + LATE_MS) return false;
      // What was cancelled before a removal began takes effect before that removal, or never.
      const shutsOut = ({ cancelledAt = Infinity }: EntryCall): boolean =>
        waived !== 'cancelling' && call.answer === 'removed' && cancelledAt < call.from;
      const rest = open.filter((other) => other !== call && !shutsOut(other));
      return apply(entry, call, waived).some(
        ([answer, after]) => (call.answer ?? answer) === answer && search(rest, after),
      );
    });
  };
  return search(calls, undefined);
}
