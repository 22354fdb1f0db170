// C2 to C4, from the callers' answers and from the table as it stood after every write.
import { seconds, type World } from '../world/world.ts';
import { brokenPromise, type EntryCall } from './check-entries.ts';
import type { Ledger } from './ledger.ts';
import type { Scenario } from './scenario.ts';

export interface Snapshot extends Ledger {
  readonly at: number;
  /** The write was a transaction of Strict adds. */
  readonly strictAdd: boolean;
}

/** A Hybrid call that takes 5 s of store time is taken for dead; the servers may differ by 0.5 s. */
const INTERRUPTED_MS = 4_500;
/** A busy sidecar judges by an eventual count that is up to a second old. */
const READING_MS = 1_100;

export function checkQuota(
  world: World,
  scenario: Scenario,
  calls: readonly EntryCall[],
  snapshots: readonly Snapshot[],
): void {
  const { limit, enforcement } = scenario;
  const interrupted = calls.filter(
    ({ kind, failed, from, until }) => kind === 'add' && (failed || until - from > INTERRUPTED_MS),
  );
  for (const { at, bestEffort, doubt, present, admitted, strictAdd } of snapshots) {
    if (bestEffort > present) {
      world.violate(
        'C2',
        `at ${seconds(at)} the best-effort count was ${bestEffort}, the entries ${present}`,
      );
    }
    if (bestEffort < admitted) world.reach('best-effort count ran low');
    if (bestEffort + doubt < admitted) {
      const count = `${bestEffort} with a doubt of ${doubt}`;
      world.violate('doubt', `at ${seconds(at)} the count was ${count}, the entries ${admitted}`);
    }
    if (admitted <= limit) continue;
    if (strictAdd) world.violate('C3', `at ${seconds(at)} Strict took the key to ${admitted}`);
    world.reach('Hybrid overshoot');
    const excused = (enforcement === 'Strict' || world.faults.calm ? [] : interrupted)
      .filter(({ from }) => from <= at)
      .reduce((sum, { amount = 0 }) => sum + amount, 0);
    if (admitted > limit + excused) {
      world.violate(
        'C3',
        `at ${seconds(at)}, ${admitted} were admitted against ${limit} + ${excused} interrupted`,
      );
    }
  }
  for (const [id, own] of Map.groupBy(calls, (call) => call.id)) {
    const promise = brokenPromise(own);
    if (promise) world.violate(promise, `no order explains the answers about ${id}`);
  }
  if (world.faults.calm) checkFilling(world, scenario, calls, snapshots);
}

function checkFilling(
  world: World,
  scenario: Scenario,
  calls: readonly EntryCall[],
  snapshots: readonly Snapshot[],
): void {
  const { limit } = scenario;
  for (const { answer, from, until, amount = 0, id } of calls) {
    if (answer !== 'limit-reached') continue;
    const first = Math.max(
      0,
      snapshots.findLastIndex(({ at }) => at < from - READING_MS),
    );
    const during = snapshots.slice(first).filter(({ at }) => at <= until);
    if (Math.max(0, ...during.map(({ present }) => present)) + amount <= limit) {
      world.violate(
        'C3',
        `${id} was refused at ${seconds(until)}, although there was room throughout`,
      );
    }
  }
  if (scenario.calls !== 'race') return;
  const adds = calls.filter(({ kind }) => kind === 'add');
  const asked = new Set(adds.map(({ id }) => id)).size;
  const admitted = new Set(adds.filter(({ answer }) => answer === 'created').map(({ id }) => id))
    .size;
  if (asked > limit) world.reach('race to fill a limit');
  if (admitted !== Math.min(limit, asked)) {
    world.violate('C3', `${asked} ids raced for ${limit} places, and ${admitted} were admitted`);
  }
}
