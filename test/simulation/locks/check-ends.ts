// A holder finds out (L5, L8), and is never failed while its hold is valid (L1, L3).
import { seconds } from '../world/world.ts';
import { successor } from './check-exclusion.ts';
import { GRACE_MS, nest, safelyValid, siblings, touch } from './record.ts';
import type { Hold, LockRecord, Report } from './record.ts';

export function checkEnds(record: LockRecord, report: Report): void {
  for (const hold of record.holds) {
    const next = successor(record, hold);
    for (const { from, until, answer } of hold.questions) {
      if (answer?.held === false && safelyValid(hold, from, until, GRACE_MS / 2)) {
        report('L1', `${hold.ask.name} was told at ${seconds(until)} that its valid hold was over`);
      }
      if (answer?.held && next && next.from < from) {
        report('L5', `${hold.ask.name} was told that it held after ${next.ask.name}'s grant`);
      }
    }
    checkReleases(record, hold, next, report);
    if (hold.ask.attached) checkStream(record, hold, next, report);
  }
}

function checkReleases(
  record: LockRecord,
  hold: Hold,
  next: Hold | undefined,
  report: Report,
): void {
  const { ask, letGoAt, promisedUntil, revokedAt } = hold;
  const revoked = record.revocations.some(
    ({ from, until, answer }) =>
      hold.from < from &&
      until < Math.min(letGoAt, promisedUntil, hold.cutAt) &&
      answer?.some(({ lock, key, token }) =>
        hold.grants.some((g) => lock === ask.lock.name && g.key === key && g.token === token),
      ),
  );
  const [first] = hold.releases;
  for (const release of hold.releases) {
    const { answer, from, until } = release;
    if (!answer || !first) continue;
    const told = `the release of ${ask.name} at ${seconds(until)} said "${answer}"`;
    // Until its sidecar hears of a revoke, a nested hold is released from memory.
    const unheard =
      revokedAt < from && (!record.calm || !revoked) && nest(record, hold, first.from).length > 0;
    if (answer !== 'lost' && !unheard) {
      if (next && next.from < letGoAt) report('L8', `${told}, but ${next.ask.name} came between`);
      if (revoked) report('L8', `${told}, but it had been revoked`);
    }
    // The release of an attached hold may leave no trace in the store for a repeat to find.
    const overtaken = hold.cutAt < Infinity && first.elsewhere;
    const traceless =
      ask.attached &&
      release !== first &&
      (!record.calm || overtaken || siblings(record, ask).length > 0);
    if (answer !== 'released' && until < revokedAt && !traceless) {
      const earlier = hold.releases.filter((other) => other.answer && other.until <= until);
      // Near its end a hold may count as expired, since the store's time is only known roughly.
      const inTime =
        earlier[0]!.until <
        Math.min(promisedUntil, hold.cutAt) - (answer === 'lost' ? 0 : GRACE_MS / 2);
      if (inTime) report('L3', `${told}, but it was released while valid`);
      // A hold that ran out while it was being released is rightly called either.
      if (earlier[0]!.answer === 'released' && (answer === 'lost' || !ask.attached))
        report('L3', `${told}, after saying "released"`);
    }
    if (!record.calm || ask.attached || revokedAt < Infinity) continue;
    if (answer === 'released' && letGoAt > promisedUntil + GRACE_MS && ask.tries.length === 1) {
      report('L5', `${told}, long after it had expired`);
    }
    const contested = record.asks.some(
      (other) =>
        other !== ask &&
        (touch(other, ask) || ask.lock.hierarchical) &&
        other.from < until &&
        other.tries.some((attempt) => attempt.until > hold.from),
    );
    if (answer === 'lost' && !contested) report('L5', `${told}, but nobody else had even asked`);
  }
}

function checkStream(record: LockRecord, hold: Hold, next: Hold | undefined, report: Report): void {
  const { ask, ended, sidecar, promisedUntil, revokedAt } = hold;
  const letGoAt = Math.min(hold.letGoAt, hold.cutAt);
  if (next && next.from < Math.min(ended?.at ?? Infinity, letGoAt, revokedAt, sidecar.diedAt)) {
    // A frozen sidecar can tell nobody. Its client's own timer has run out by then (L1).
    const frozen = sidecar.pauses.some(({ from, until }) => from < next.from && next.from < until);
    if (!frozen) report('L5', `${next.ask.name} was granted before ${ask.name} heard of its loss`);
  }
  if (!record.calm) return;
  const streamEnd = Math.min(ended?.at ?? Infinity, letGoAt, revokedAt);
  if (promisedUntil + 50 < streamEnd) report('L5', `${ask.name}'s stream fell silent`);
  if (ended && ended.at < Math.min(letGoAt, revokedAt)) {
    const bounded = ask.lock.maxHoldMs > 0 || !ask.lock.extendOnReentry;
    if (ended.reason !== 'max-hold' || !bounded) {
      report('L1', `${ask.name} ended as "${ended.reason}" although nothing had gone wrong`);
    }
  }
  for (const { from, until, answer = [] } of record.revocations) {
    const hit = answer.some(({ owner, lock, key, token }) =>
      hold.grants.some(
        (g) =>
          g.key === key &&
          g.token === token &&
          lock === ask.lock.name &&
          owner === ask.request.owner,
      ),
    );
    if (hit && hold.from < from && Math.min(ended?.at ?? Infinity, letGoAt) > until + 12_000) {
      report('L5', `${ask.name} was not told that it had been revoked`);
    }
  }
}
