// The process of an app. A job that fails ends it, with the error on standard error.
import { drainStream } from './backlog.ts';
import { takeBatches } from './batching.ts';
import { count, used } from './counting.ts';
import { handOver } from './handing-over.ts';
import { keepHolds, lostHolds, reenter } from './holding.ts';
import { lockCycles } from './locking.ts';
import { useKeysOnce } from './one-off-keys.ts';

const JOBS = {
  lockCycles,
  takeBatches,
  handOver,
  keepHolds,
  lostHolds,
  reenter,
  count,
  used,
  drainStream,
  useKeysOnce,
};

export type Jobs = typeof JOBS;

process.on('message', async ({ name, options }: { name: keyof Jobs; options: never }) => {
  process.send?.({ result: await JOBS[name](options) });
});
process.on('disconnect', () => process.exit());
process.send?.('listening');
