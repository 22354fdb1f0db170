// The audit holds a key's counts against its entries. Callers never wait for it: on a key in use
// it briefly holds back only the eventual count, so that the entries can be summed against it.
import { joinKey } from '../../format.ts';
import { retry } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { Item } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { readEventual, revise, storeEventual, type Eventual } from '../items/counts.ts';
import { finishWithin } from './finish.ts';
import { locate, quotaPrefix } from '../items/layout.ts';
import { expiryOf } from '../items/period-name.ts';
import { COMMIT_MS } from '../limits.ts';
import { recount, resetCounts, type Recount } from './recount.ts';
import { untilDecided } from '../writing/rounds.ts';

/** Shorter than the stream consumer's patience, and it ends by itself if the audit dies. */
const PAUSE_MS = 15_000;
const FINISH_MS = 30_000;
const MAX_REPAIRS = 100;

export interface AuditOptions {
  readonly repair?: boolean;
  /** Called for each page, with the number of items on it. */
  readonly onProgress?: (itemsRead: number) => void;
}

export interface AuditReport extends CounterKey {
  /** `busy`: no drift was found, but calls in flight kept a count from being checked. */
  readonly verdict: 'exact' | 'busy' | 'drift' | 'repaired';
  /** The rest is as first found, before any repair. */
  readonly entries: number;
  readonly total: bigint;
  readonly bestEffort: bigint;
  readonly eventual: bigint;
  /** Entries that the stream or the sweep should have finished by now. */
  readonly overdue: number;
}

export async function audit(
  ports: CounterPorts,
  of: CounterKey,
  { repair = false, onProgress }: AuditOptions = {},
): Promise<AuditReport> {
  const first = await inspect(ports, of, { repair, onProgress });
  let last = first;
  // A repair is believed only once a recount bears it out.
  for (let repairs = 0; repair && hasDrift(last) && repairs < MAX_REPAIRS; repairs++) {
    if (last.atRest) await resetCounts(ports, of, last);
    else await finishWithin(ports, of, last.unfinished, FINISH_MS);
    last = await inspect(ports, of, { repair, onProgress });
  }
  const { entries, total, overdue, counts } = first;
  const clean = last.atRest ? 'exact' : 'busy';
  return {
    counter: of.counter,
    key: of.key,
    verdict: hasDrift(last) ? 'drift' : hasDrift(first) ? 'repaired' : clean,
    entries,
    total,
    bestEffort: counts.bestEffort.count,
    eventual: counts.eventual.count,
    overdue,
  };
}

/**
 * Every key of one quota, or of all, that has an item. This scans the table. It leaves out the
 * periods that have expired: TTL deletes their items one by one, so their counts cannot agree.
 */
export async function* quotaKeys(
  { runtime, table, storeClock }: CounterPorts,
  counter?: string,
): AsyncGenerator<CounterKey> {
  const seen = new Set<string>();
  let after: Item | undefined;
  do {
    const page = await retry(runtime, () => table.scan({ pkPrefix: quotaPrefix(counter), after }));
    for (const { counter: name, key } of page.items.map(locate)) {
      if ((expiryOf(name) ?? Infinity) * 1000 <= storeClock.now().latest) continue;
      if (seen.has(joinKey(name, key))) continue;
      seen.add(joinKey(name, key));
      yield { counter: name, key };
    }
    after = page.next;
  } while (after);
}

function hasDrift(found: Recount): boolean {
  return found.overdue > 0 || hasWrongCount(found);
}

function hasWrongCount({ counts, eventualSum, total, atRest }: Recount): boolean {
  if ((eventualSum ?? counts.eventual.count) !== counts.eventual.count) return true;
  return atRest && counts.bestEffort.count !== total;
}

/** A count is believed wrong only if it has not moved, and still looks so a moment later. */
async function recountTwice(
  ports: CounterPorts,
  of: CounterKey,
  { onProgress }: AuditOptions,
): Promise<Recount> {
  const found = await recount(ports, of, { onProgress });
  if (!hasWrongCount(found)) return found;
  await sleep(ports.runtime.clock, COMMIT_MS);
  return recount(ports, of, { onProgress, since: found.counts });
}

/** Recounts. A repair of the eventual count happens here, while that count is known to be still. */
async function inspect(
  ports: CounterPorts,
  of: CounterKey,
  options: AuditOptions,
): Promise<Recount> {
  let found = await recountTwice(ports, of, options);
  if (found.eventualSum === undefined) {
    await untilDecided(of, async () => {
      const pausedUntil = ports.storeClock.now().latest + PAUSE_MS;
      const paused = await amend(ports, of, await readEventual(ports, of), { pausedUntil });
      return paused || undefined;
    });
    found = await recountTwice(ports, of, options);
  }
  const { eventual } = found.counts;
  if (options.repair && found.eventualSum !== undefined && found.eventualSum !== eventual.count) {
    // Left due, so that the sweep compares the best-effort count with it.
    const dueAt = ports.storeClock.now().latest;
    await amend(ports, of, eventual, { count: found.eventualSum, dueAt, pausedUntil: undefined });
  } else if (eventual.pausedUntil !== undefined) {
    await amend(ports, of, eventual, { pausedUntil: undefined });
  }
  return found;
}

async function amend(
  { runtime, table }: CounterPorts,
  of: CounterKey,
  before: Eventual,
  changes: Partial<Eventual>,
): Promise<boolean> {
  const write = storeEventual(of, revise(before, changes));
  return (await retry(runtime, () => table.write(write))).applied;
}
