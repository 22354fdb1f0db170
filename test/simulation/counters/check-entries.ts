// C4: the calls on one id must look as if they took effect one at a time, each at some moment of
// its call. A call that failed may take effect at any later moment, or never.
import type { Call } from '../world/call.ts';

export type Answer =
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
  readonly kind: 'add' | 'remove' | 'confirm' | 'list';
  readonly id: string;
  readonly amount?: number;
  readonly ttlMs?: number;
}

/** Absent when the id is not counted. `reserved` is the add that made it a reservation. */
type Entry = { readonly amount: number; readonly reserved?: EntryCall } | undefined;

/** The store's servers may be half a second apart, and each sidecar knows their time roughly. */
const EARLY_MS = 500;
const LATE_MS = 3_500;

function apply(entry: Entry, call: EntryCall): [Answer, Entry][] {
  const { kind, amount = 0, ttlMs } = call;
  if (kind === 'list') return [[entry?.amount ?? 0, entry]];
  if (kind === 'remove') return [[entry ? 'removed' : 'not-there', undefined]];
  if (kind === 'confirm')
    return [entry ? ['confirmed', { amount: entry.amount }] : ['lapsed', undefined]];
  if (!entry) {
    const reserved = ttlMs === undefined ? undefined : call;
    return [
      ['admitted', { amount, reserved }],
      ['limit-reached', undefined],
    ];
  }
  if (entry.amount !== amount) return [['other-amount', entry]];
  return [['admitted', ttlMs === undefined ? { amount } : entry]];
}

export function explicable(calls: readonly EntryCall[]): boolean {
  const deadEnds = new Set<string>();
  const search = (open: readonly EntryCall[], entry: Entry): boolean => {
    const answered = open.filter(({ answer }) => answer !== undefined);
    if (answered.length === 0) return true;
    const { amount, reserved } = entry ?? {};
    const place = `${amount} ${[reserved, ...open].map((call) => calls.indexOf(call!))}`;
    if (deadEnds.has(place)) return false;
    deadEnds.add(place);

    const latest = Math.min(...answered.map(({ until }) => until));
    const ttlMs = reserved?.ttlMs ?? Infinity;
    if (reserved && latest > reserved.from + ttlMs - EARLY_MS && search(open, undefined))
      return true;
    return open.some((call) => {
      const overdue = reserved && call.from > reserved.until + ttlMs + LATE_MS;
      if (call.from > latest || overdue) return false;
      const rest = open.filter((other) => other !== call);
      return apply(entry, call).some(
        ([answer, after]) => (call.answer ?? answer) === answer && search(rest, after),
      );
    });
  };
  return search(calls, undefined);
}
