// After a restore tokens still rise, and a hold that the table no longer knows is told so.
import type { Hold, LockRecord, Report } from './record.ts';

/** Two sidecars' ideas of the store's time can be this far apart, and a restore takes longer. */
const CLOCKS_APART_MS = 3_000;
const REMEMBERED_RELEASES = 16;

/** Returns the part of the record that came after the restore, for which every promise holds. */
export function checkRestore(record: LockRecord, report: Report): LockRecord {
  if (!record.restore) return record;
  const { backupAt, at, settledAt } = record.restore;
  const firstAsked = (owner: string): number =>
    record.asks.find(({ request }) => request.owner === owner)!.from;
  const startedAt = ({ ask }: Hold): number => firstAsked(ask.request.owner);

  for (const before of record.holds.filter(({ from }) => from < at)) {
    const since = record.holds.filter(({ ask }) => ask.lock === before.ask.lock);
    for (const hold of since.filter((each) => startedAt(each) > at + CLOCKS_APART_MS)) {
      for (const { key, token } of hold.grants) {
        if (!before.grants.some((old) => old.key === key && old.token >= token)) continue;
        report('L2', `${hold.ask.name}'s token on ${key} is not above ${before.ask.name}'s`);
      }
    }
    const forgotten = startedAt(before) > backupAt && before.letGoAt > settledAt;
    const few = since.filter(({ from }) => from > backupAt).length < REMEMBERED_RELEASES;
    if (forgotten && few && before.releases.some(({ answer }) => answer === 'released')) {
      report('L8', `${before.ask.name} was told "released" by a table that never knew it`);
    }
  }
  const asks = record.asks.filter(({ request }) => firstAsked(request.owner) > settledAt);
  const holds = record.holds.filter(({ ask }) => asks.includes(ask));
  return { ...record, asks, holds, unjudged: record.asks.filter((ask) => !asks.includes(ask)) };
}
