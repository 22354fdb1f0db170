import type { SweepReport } from '../core/counters/api.ts';
import { indexOldKeys } from '../core/counters/keys/old-keys.ts';
import { sweep } from '../core/counters/recovery/sweep.ts';
import { countMessages } from './aws/queues.ts';
import { declarationsOf, isQuota, type Resource } from './resources.ts';
import { stateOf, type StoreState, type Term } from './term.ts';
import { problemWith } from './verdict.ts';
import type { Next } from './work-queue.ts';

/** Sweeps a store that has a Quota, and reports its backlog and the depth of its queues. */
export async function sweepStore(term: Term, key: string): Promise<Next> {
  const { informers, metrics, reporter, runtime, settings } = term;
  const store = informers.Store.get(key);
  const state = stateOf(term, key);
  if (!store || !state) return 'done';
  if (state.blocked || state.shared || !declarationsOf(informers, key).some(isQuota)) {
    metrics.forgetStore(key);
    if (state.sweepProblem) term.enqueue('stores', key);
    state.sweepProblem = undefined;
    await reporter.setStatus(store, { backlog: undefined, retrying: undefined, parked: undefined });
    return { afterMs: settings.sweepIntervalMs };
  }

  let cutShort = false;
  const problems = [
    await problemWith(async () => {
      const { complete, finished } = await runSweep(term, key, store, state);
      cutShort = !complete && finished > 0;
    }),
    await problemWith(() => measureQueues(term, key, store, state)),
  ].filter((problem) => problem !== undefined);
  for (const { message } of problems) runtime.log.warn({ store: key }, `sweep: ${message}`);
  const refusal = problems.find((problem) => problem.state === 'stalled');
  // A deleted table or queue also shows here first, long before the next resync.
  if (refusal?.reason !== state.sweepProblem?.reason) term.enqueue('stores', key);
  state.sweepProblem = refusal;
  // No backoff: healing within a minute depends on the pace.
  return { afterMs: cutShort ? 0 : settings.sweepIntervalMs };
}

async function runSweep(
  { runtime, signal, metrics, reporter }: Term,
  key: string,
  store: Resource,
  { connection }: StoreState,
): Promise<SweepReport> {
  const { counters: table, storeClock } = connection;
  await connection.syncClock(table);
  const report = await sweep({ runtime, table, storeClock }, { signal });
  metrics.swept(key, report);
  await reporter.setStatus(store, { backlog: report.backlog });
  // Only the list of keys waits for this, so a role that may not scan yet stalls no Store.
  const problem = await problemWith(
    async () => void (await indexOldKeys({ runtime, table, storeClock })),
  );
  if (problem)
    runtime.log.warn({ store: key }, `indexing the keys of version 0.1.0: ${problem.message}`);
  return report;
}

async function measureQueues(
  { aws, metrics, reporter }: Term,
  key: string,
  store: Resource,
  { queues, connection }: StoreState,
): Promise<void> {
  if (!queues) return;
  const retrying = await countMessages(aws, queues.retry.url);
  const parked = await countMessages(aws, queues.parked.url);
  metrics.queued(key, retrying, parked);
  await reporter.setStatus(store, { retrying, parked });
  if (parked === 0 || store.status?.parked) return;
  const advice = `see tallylock dlq list --store ${connection.name}`;
  await reporter.event(store, 'Warning', 'Parked', `${queues.parked.name} has messages; ${advice}`);
}
