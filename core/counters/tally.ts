// A Tally: a sum spread over shards. Its width, the number of shards that a reader must sum, is
// raised before any write goes to a new shard and is never lowered, so no change loses a count.
import { readMany } from '../batch-read.ts';
import { add, missingOr, set } from '../clauses.ts';
import { TallylockError, type StoreError } from '../errors.ts';
import { checkFormat, joinKey, updateItem } from '../format.ts';
import { retry } from '../retry.ts';
import type { Item } from '../table.ts';
import type { CounterKey, CounterPorts } from './api.ts';
import { Batcher, type Job } from './writing/batcher.ts';
import { integerOf, tallyKey } from './items/layout.ts';
import { MAX_SHARD_COUNT, MAX_TALLY_SHARDS } from './limits.ts';
import { PerKey } from './writing/per-key.ts';
import { describeKey, untilDecided } from './writing/rounds.ts';
import { askThrottleCause } from './writing/throttle-cause.ts';
import type { CountWrite, Writer } from './writing/writer.ts';

const MAX_FOLDED = 10_000;
const MAX_REMEMBERED = 2_000;

/** When many shards in a row are hot, only waiting helps. */
const MAX_MOVES = 16;

/** So many conflicts in a row are no accident: the shard is inside a transaction most of the time. */
const HOT_CONFLICTS = 7;

/** How long a shard that had no room for a mark is taken to have none. */
const CROWDED_MS = 10_000;

interface Increment {
  readonly amount: bigint;
  /** Absent means as many as the load needs. */
  readonly shards: number | undefined;
}

export class Tallies {
  readonly #ports: CounterPorts;
  readonly #writer: Writer;
  readonly #batchers: PerKey<Batcher<Increment, void>>;
  /** Widths above 1 that are known to be stored, oldest first. Forgetting one costs a write. */
  readonly #widths = new Map<string, number>();
  /** Until when a key is written by transaction, oldest first. Forgetting one costs a write. */
  readonly #crowdedUntil = new Map<string, number>();
  /** In [0, 1). Staying on one shard leaves the fewest marks. */
  #place: number;

  constructor(ports: CounterPorts, writer: Writer) {
    const { clock, random } = ports.runtime;
    this.#ports = ports;
    this.#writer = writer;
    this.#place = random.fraction();
    this.#batchers = new PerKey(
      clock,
      (of) => new Batcher(clock, MAX_FOLDED, (jobs) => this.#run(of, jobs)),
    );
  }

  increment(of: CounterKey, increment: Increment): Promise<void> {
    return this.#batchers.use(of, (batcher) => batcher.submit(increment));
  }

  async #run(of: CounterKey, jobs: Job<Increment, void>[]): Promise<void> {
    const amount = jobs.reduce((sum, { input }) => sum + input.amount, 0n);
    if (await this.#add(of, amount, jobs[0]?.input.shards)) {
      for (const job of jobs) job.resolve();
    } else if (jobs.length > 1) {
      // Only the increments that overflow are to fail.
      await this.#run(of, jobs.slice(0, jobs.length >> 1));
      await this.#run(of, jobs.slice(jobs.length >> 1));
    } else {
      const message = `adding ${amount} would take a shard of ${describeKey(of)} past ±${MAX_SHARD_COUNT}`;
      jobs[0]?.reject(new TallylockError('out_of_range', message));
    }
  }

  /** False when the shard would overflow. */
  async #add(of: CounterKey, amount: bigint, shards: number | undefined): Promise<boolean> {
    const { runtime, table } = this.#ports;
    const overflows = (count: bigint): boolean =>
      count > MAX_SHARD_COUNT || -count > MAX_SHARD_COUNT;
    if (overflows(amount)) return false;
    const inRange =
      amount > 0n
        ? missingOr('count', '<=', MAX_SHARD_COUNT - amount)
        : missingOr('count', '>=', -MAX_SHARD_COUNT - amount);
    let width = shards ?? this.#knownWidth(of);
    let widened = false;
    let moves = 0;
    let refusals = 0;
    let tableIsFull = false;
    let seen: Item | undefined;
    const name = joinKey(of.counter, of.key);
    return untilDecided(of, async () => {
      const remembered = width <= this.#knownWidth(of);
      if (!remembered) await this.#widen(of, width);
      if (shards === undefined) width = Math.max(width, this.#knownWidth(of));
      if (refusals > 2 || !this.#writer.canMark(seen)) {
        remember(this.#crowdedUntil, name, runtime.clock.now() + CROWDED_MS);
      }
      const crowded = runtime.clock.now() < (this.#crowdedUntil.get(name) ?? -Infinity);
      let conflicts = 0;
      const yieldsTo = ({ fault, throttledBy }: StoreError): boolean => {
        conflicts = fault === 'conflict' ? conflicts + 1 : 0;
        tableIsFull ||= throttledBy === 'table';
        if (shards === 1 || moves >= MAX_MOVES) return false;
        if (throttledBy === 'partition') return true;
        if (tableIsFull) return false;
        return fault === 'conflict' ? conflicts >= HOT_CONFLICTS : crowded;
      };
      const write: CountWrite = {
        key: tallyKey(of, Math.floor(this.#place * width)),
        changes: [add('count', amount)],
        when: [inRange],
        yieldsTo,
      };
      const result = await (crowded
        ? this.#writer.transact(write, [])
        : this.#writer.write({ ...write, seen }));
      if (result.status === 'unknown') throw result.error;
      if (result.status === 'yielded') {
        moves++;
        const { fault, throttledBy } = result.error;
        // A busy shard answers with a conflict even when the table is full, so ask beside it.
        const asked = fault === 'conflict' ? tallyKey(of, 'width') : write.key;
        const cause = throttledBy ?? (await askThrottleCause(table, asked));
        tableIsFull ||= cause === 'table';
        if (fault === 'conflict' ? tableIsFull : cause !== 'partition') return undefined;
        // Move to another shard, and double a tally that may grow. Throttles come at once, where
        // conflicts were waited out, so only the first of a batch doubles it.
        if (shards === undefined && (fault === 'conflict' || !widened)) {
          [width, widened] = [Math.min(MAX_TALLY_SHARDS, width * 2), true];
        }
        this.#place = (this.#place + (1 + runtime.random.fraction() * (width - 2)) / width) % 1;
        this.#crowdedUntil.delete(name);
        [seen, refusals] = [undefined, 0];
        return undefined;
      }
      const count = integerOf(result.item, 'count');
      if (result.status === 'refused') {
        seen = result.item;
        refusals++;
        return overflows(count + amount) ? false : undefined;
      }
      // A shard that looks new may be in a new table, which has yet to hear of the width.
      if (count === amount && remembered && width > 1) await this.#widen(of, width);
      return true;
    });
  }

  #knownWidth({ counter, key }: CounterKey): number {
    return this.#widths.get(joinKey(counter, key)) ?? 1;
  }

  async #widen(of: CounterKey, width: number): Promise<void> {
    const isWider = missingOr('width', '<', width);
    const write = updateItem(tallyKey(of, 'width'), [set('width', width)], isWider);
    const { item } = await retry(this.#ports.runtime, () => this.#ports.table.write(write));
    remember(this.#widths, joinKey(of.counter, of.key), widthOf(item));
  }
}

function remember(known: Map<string, number>, name: string, value: number): void {
  known.set(name, value);
  if (known.size > MAX_REMEMBERED) known.delete(known.keys().next().value ?? '');
}

function widthOf(item: Item | undefined): number {
  if (item) checkFormat(item);
  return Math.min(MAX_TALLY_SHARDS, Number(integerOf(item, 'width')) || 1);
}

/** Includes every increment that was acknowledged before the call. */
export async function readTally({ runtime, table }: CounterPorts, of: CounterKey): Promise<bigint> {
  const read = (shards: (number | 'width')[]): Promise<(Item | undefined)[]> =>
    readMany(
      runtime,
      table,
      shards.map((shard) => tallyKey(of, shard)),
    );
  const [head, first] = await read(['width', 0]);
  const others = Array.from({ length: widthOf(head) - 1 }, (_, n) => n + 1);
  let total = 0n;
  for (const shard of [first, ...(others.length > 0 ? await read(others) : [])]) {
    if (shard) checkFormat(shard);
    total += integerOf(shard, 'count');
  }
  return total;
}
