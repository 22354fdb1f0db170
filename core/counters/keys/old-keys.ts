// Version 0.1.0 kept no index of keys. One scan of the table, in steps, adds those that it left.
import { missing } from '../../clauses.ts';
import { checkFormat, FORMAT } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { Item, ItemKey, Write } from '../../table.ts';
import type { CounterPorts } from '../api.ts';
import { ensureIndexed } from '../items/key-index.ts';
import { isBestEffortKey, locate, periodlessPrefix } from '../items/layout.ts';
import { inParallel } from '../writing/rounds.ts';

/** Says how far the scan has come. */
const PROGRESS_KEY: ItemKey = { pk: 'keys', sk: 'indexed' };

const PAGES_PER_STEP = 4;
const WRITES_AT_ONCE = 8;

/** Takes the next step, and returns whether the scan is over. From then on it costs one read. */
export async function indexOldKeys(ports: CounterPorts): Promise<boolean> {
  const { runtime, table } = ports;
  const progress = await retry(runtime, () => table.get(PROGRESS_KEY));
  if (progress) checkFormat(progress);
  if (progress?.done) return true;
  let after = progress?.after as Item | undefined;
  for (let pages = 0; pages < PAGES_PER_STEP; pages++) {
    const page = await retry(runtime, () => table.scan({ pkPrefix: periodlessPrefix(), after }));
    await inParallel(page.items.filter(isBestEffortKey), WRITES_AT_ONCE, (count) =>
      ensureIndexed(ports, locate(count), count),
    );
    after = page.next;
    if (!after) break;
  }
  const item = { v: FORMAT, ...(after ? { after } : { done: true }) };
  const write: Write = { op: 'put', key: PROGRESS_KEY, item, when: missing('done') };
  await retry(runtime, () => table.write(write));
  return after === undefined;
}
