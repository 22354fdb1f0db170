// The Strict way to add and remove: the entry and the best-effort count change in one transaction.
import type { Limit } from '../items/doubt.ts';
import { afterRemove, countedAmount, decodeEntry, readEntry } from '../items/entry.ts';
import { replacement, type Entry } from '../items/entry.ts';
import type { Attempt, Start } from './hybrid.ts';
import type { Step } from './batch.ts';

export function addStrict(
  start: Start,
  before: Entry | undefined,
  added: Entry,
  limit: Limit,
): Promise<Attempt> {
  const { id, amount } = added;
  const write = replacement(start.batcher.of, before, added);
  return commit(start, { id, delta: amount, limit, strict: true, write, unread: !before });
}

export function removeStrict(start: Start, live: Entry): Promise<Attempt> {
  const at = start.ports.storeClock.now().latest;
  const write = replacement(start.batcher.of, live, afterRemove(live, 'removed', at));
  return commit(start, { id: live.id, delta: -live.amount, released: countedAmount(live), write });
}

async function commit({ ports, batcher }: Start, step: Step): Promise<Attempt> {
  const result = await batcher.take(step);
  const { status, counts } = result;
  if (status === 'done') return { status, counts };
  if (status === 'stale' && result.found)
    return { status: 'again', found: decodeEntry(result.found) };
  // What filled the key may have been a racing add of this very id.
  const found = await readEntry(ports, { ...batcher.of, id: step.id });
  return status === 'refused' && !found ? { status, counts } : { status: 'again', found };
}
