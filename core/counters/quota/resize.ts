// Changes an entry's amount. In either mode the entry and the best-effort count change in one
// transaction: to the consumer it looks like a Strict remove and a Strict add of the same id.
import type { AddResult, ConfirmResult } from '../api.ts';
import { countedAmount, isLive, readEntry, replacement, resized } from '../items/entry.ts';
import { sameGeneration, type Entry } from '../items/entry.ts';
import { joined } from '../items/shares.ts';
import { untilDecided } from '../writing/rounds.ts';
import { entryToActOn, removeEntry, type QuotaCall } from './entry-calls.ts';

/** With `confirming`, a reservation also becomes permanent, unless the growth is refused. */
export function resizeEntry(
  call: QuotaCall,
  amount: bigint,
  confirming = false,
): Promise<AddResult | 'not-there'> {
  const { ports, batcher, limit, id } = call;
  const { of } = batcher;
  const read = (): Promise<Entry | undefined> => readEntry(ports, { ...of, id });
  return untilDecided(of, async () => {
    const entry = await entryToActOn(call, await read());
    if (!entry || !isLive(entry)) return 'not-there';
    const delta = amount - entry.amount;
    const unconfirmed = confirming && entry.lapsesAt !== undefined;
    if (delta === 0n && entry.state !== 'pending' && !unconfirmed) {
      const counts = await batcher.read();
      await limit.catchUp(counts);
      return limit.answer('admitted', counts, 0n);
    }

    const at = ports.storeClock.now().latest;
    const next = resized(entry, amount, at);
    const { status, counts } = await batcher.take({
      id,
      delta,
      released: countedAmount(entry),
      limit: delta > 0n ? limit.ceiling : undefined,
      strict: limit.strict,
      write: replacement(of, entry, confirming ? joined(next, undefined, at) : next),
    });
    const wasBehind = await limit.catchUp(counts);
    if (status === 'done') return limit.answer('admitted', counts, delta);
    if (status !== 'refused' || wasBehind) return undefined;
    // What filled the key may have been a racing resize of this very entry.
    const found = await read();
    const same = sameGeneration(entry, found) && isLive(found);
    return same ? limit.answer('limit-reached', counts, delta) : undefined;
  });
}

/** Settles an estimate at what was really used. */
export async function confirmAmount(call: QuotaCall, amount: bigint): Promise<ConfirmResult> {
  if (amount === 0n) {
    await removeEntry(call, { ...call.batcher.of, id: call.id });
    return 'confirmed';
  }
  const result = await resizeEntry(call, amount, true);
  if (result === 'not-there') return 'lapsed';
  return result.status === 'admitted' ? 'confirmed' : 'limit-reached';
}
