// A Sequence: one item that only goes up. A write that applies twice leaves a gap, which is
// allowed, so it needs no marks. Nothing is taken ahead of a call, so numbers rise in real time.
import { derive, is, missingOr, set } from '../clauses.ts';
import { TallylockError } from '../errors.ts';
import { checkFormat, updateItem } from '../format.ts';
import { retry } from '../retry.ts';
import type { Block, CounterKey, CounterPorts } from './api.ts';
import { Batcher, type Job } from './writing/batcher.ts';
import { larger } from './items/counts.ts';
import { integerOf, sequenceKey } from './items/layout.ts';
import { MAX_COUNT } from './limits.ts';
import { describeKey } from './writing/rounds.ts';

const MAX_FOLDED = 10_000;

export interface BlockRequest {
  readonly size: bigint;
  /** No number below this is given. */
  readonly start: bigint;
}

export function sequenceBatcher(ports: CounterPorts, of: CounterKey): Batcher<BlockRequest, Block> {
  return new Batcher(ports.runtime.clock, MAX_FOLDED, (jobs) => serve(ports, of, jobs));
}

async function serve(
  ports: CounterPorts,
  of: CounterKey,
  jobs: Job<BlockRequest, Block>[],
): Promise<void> {
  const size = jobs.reduce((sum, { input }) => sum + input.size, 0n);
  const start = jobs.reduce((highest, { input }) => larger(highest, input.start), 1n);
  const taken = start - 1n + size <= MAX_COUNT ? await take(ports, of, { size, start }) : undefined;
  if (taken !== undefined) {
    let last = taken - size;
    for (const job of jobs) job.resolve({ first: last + 1n, last: (last += job.input.size) });
  } else if (jobs.length > 1) {
    // Only the blocks that overflow are to fail.
    await serve(ports, of, jobs.slice(0, jobs.length >> 1));
    await serve(ports, of, jobs.slice(jobs.length >> 1));
  } else {
    const message = `a block of ${size} would take ${describeKey(of)} past ${MAX_COUNT}`;
    jobs[0]?.reject(new TallylockError('out_of_range', message));
  }
}

/** The last number taken, unless the sequence would overflow. */
async function take(
  ports: CounterPorts,
  of: CounterKey,
  { size, start }: BlockRequest,
): Promise<bigint | undefined> {
  const write = updateItem(
    sequenceKey(of),
    [derive('count', 'count', start - 1n, size)],
    missingOr('count', '>=', start - 1n),
    missingOr('count', '<=', MAX_COUNT - size),
  );
  const { applied, item } = await retry(ports.runtime, () => ports.table.write(write));
  if (item) checkFormat(item);
  const last = integerOf(item, 'count');
  if (applied) return last;
  if (last >= start - 1n) return undefined;
  // The start was raised past this key.
  const skip = updateItem(write.key, [set('count', start - 1n)], is('count', '<', start - 1n));
  await retry(ports.runtime, () => ports.table.write(skip));
  return take(ports, of, { size, start });
}

export async function readSequence(ports: CounterPorts, of: CounterKey): Promise<bigint> {
  const item = await retry(ports.runtime, () => ports.table.get(sequenceKey(of)));
  if (item) checkFormat(item);
  return integerOf(item, 'count');
}
