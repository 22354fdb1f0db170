// Makes entries what a file of existing resources says, past the limit if need be. The file tells
// of one moment, so an entry that the app has changed since then is left as it is.
import { readMany } from '../../batch-read.ts';
import { TallylockError } from '../../errors.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { countedAmount, decodeEntry, hasLapsed, newEntry } from '../items/entry.ts';
import { isClosedSlot, isLive, readEntry, replacement, resized } from '../items/entry.ts';
import type { Entry } from '../items/entry.ts';
import { entryKey } from '../items/layout.ts';
import { joined } from '../items/shares.ts';
import { MAX_COUNT } from '../limits.ts';
import type { Step } from '../quota/batch.ts';
import { CountBatcher } from '../quota/count-batcher.ts';
import { finishWithin } from '../recovery/finish.ts';
import { stableEntry } from '../recovery/stable-entry.ts';
import { PerKey } from '../writing/per-key.ts';
import { describeKey, untilDecided } from '../writing/rounds.ts';
import { Writer } from '../writing/writer.ts';

const FINISH_MS = 60_000;

/** In `endedBy`. */
const PRUNED = 'pruned';

export interface Wanted {
  readonly id: string;
  /** 0 removes the entry. */
  readonly amount: bigint;
}

export interface Difference extends Wanted {
  /** `keep`: it differs, but has changed since the file was taken or is still only reserved. */
  readonly change: 'none' | 'add' | 'resize' | 'remove' | 'keep';
  /** What was counted, or 0. */
  readonly stored: bigint;
}

export interface ReconcileOptions {
  /** Store time at which the file was taken. */
  readonly takenAt: number;
  readonly dryRun?: boolean;
}

export class Reconciler {
  readonly #ports: CounterPorts;
  readonly #options: ReconcileOptions;
  readonly #batchers: PerKey<CountBatcher>;

  constructor(ports: CounterPorts, options: ReconcileOptions) {
    const writer = new Writer(ports);
    this.#ports = ports;
    this.#options = options;
    this.#batchers = new PerKey(ports.runtime.clock, (of) => new CountBatcher(ports, writer, of));
  }

  /** Safe to repeat. The ids must differ. */
  async reconcile(of: CounterKey, wanted: readonly Wanted[]): Promise<Difference[]> {
    const { runtime, table } = this.#ports;
    const keys = wanted.map(({ id }) => entryKey({ ...of, id }));
    const items = await readMany(runtime, table, keys);
    const entries = items.map((item) => item && decodeEntry(item));
    const differences = await this.#batchers.use(of, (batcher) =>
      Promise.all(wanted.map((one, at) => this.#settle(batcher, one, entries[at]))),
    );
    if (this.#options.dryRun) return differences;

    // Left to the stream, a long file would hold up the counts of every other key.
    const written = differences.filter(({ change }) => change !== 'none' && change !== 'keep');
    const interrupted = entries.flatMap((entry) => (entry?.state === 'admitted' ? entry : []));
    const ids = [...written, ...interrupted].map(({ id }) => id);
    await finishWithin(this.#ports, of, ids, FINISH_MS);
    return differences;
  }

  #settle(batcher: CountBatcher, wanted: Wanted, first: Entry | undefined): Promise<Difference> {
    const ports = this.#ports;
    const { takenAt, dryRun } = this.#options;
    const { of } = batcher;
    let seen = first;
    return untilDecided(of, async () => {
      const entry = dryRun ? seen : await stableEntry(ports, of, seen);
      const difference = compare(entry, wanted, takenAt, ports.storeClock.now().earliest);
      if (dryRun || difference.change === 'none' || difference.change === 'keep') return difference;
      const { status } = await batcher.take(this.#stepOf(batcher, entry, difference));
      if (status === 'done') return difference;
      if (status === 'refused') {
        throw new TallylockError('out_of_range', `${describeKey(of)} would pass ${MAX_COUNT}`);
      }
      seen = await readEntry(ports, { ...of, id: wanted.id });
      return undefined;
    });
  }

  #stepOf({ of, writer }: CountBatcher, before: Entry | undefined, { id, amount }: Wanted): Step {
    const at = this.#ports.storeClock.now().latest;
    const live = before && isLive(before) ? before : undefined;
    const after: Entry = !live
      ? newEntry(writer, before, { id, amount, at })
      : amount > 0n
        ? joined(resized(live, amount, at), undefined, at)
        : { ...live, state: 'removed', at, endedBy: PRUNED };
    const delta = amount - (live?.amount ?? 0n);
    return {
      id,
      delta,
      released: live ? countedAmount(live) : 0n,
      limit: delta > 0n ? () => MAX_COUNT : undefined,
      write: replacement(of, before, { ...after, asOf: this.#options.takenAt }),
    };
  }
}

function compare(
  entry: Entry | undefined,
  wanted: Wanted,
  takenAt: number,
  now: number,
): Difference {
  const live = entry && isLive(entry) && !hasLapsed(entry, now) ? entry : undefined;
  const stored = live?.amount ?? 0n;
  const isReserved = live?.lapsesAt !== undefined;
  const isNewer = entry !== undefined && (isClosedSlot(entry) || knownSince(entry) > takenAt);
  const found = (change: Difference['change']): Difference => ({ ...wanted, stored, change });
  // A reservation whose resource is in the file must not lapse, even if its app never confirms.
  if (stored === wanted.amount && (!isReserved || isNewer)) return found('none');
  if (isNewer) return found('keep');
  if (wanted.amount === 0n) return found(isReserved ? 'keep' : 'remove');
  return found(live && !isReserved ? 'resize' : 'add');
}

/** When the app last said that the resource is there, or that it is gone. */
function knownSince(entry: Entry): number {
  if (isLive(entry) || entry.endedBy === PRUNED) return entry.asOf ?? entry.at;
  // Nobody said so of a reservation that lapsed.
  return entry.lapsesAt !== undefined && entry.at >= entry.lapsesAt ? -Infinity : entry.at;
}
