// Who was allowed in together, and in which order: L1, L2, guards, maxHold and closed periods.
import { seconds } from '../world/world.ts';
import {
  conflict,
  endedUncleanly,
  GRACE_MS,
  party,
  permitsOf,
  mayHoldUntil,
  siblings,
  validUntil,
} from './record.ts';
import { validThroughout, type Hold, type LockRecord, type Report } from './record.ts';

export function checkExclusion(record: LockRecord, report: Report): void {
  // `holds` is in the order of the grants.
  for (const [index, hold] of record.holds.entries()) {
    const earlier = record.holds.slice(0, index).filter(({ ask }) => ask.lock === hold.ask.lock);
    checkGuards(record, hold, report);
    checkMaxHold(record, hold, earlier, report);
    // A hold that was revoked on its way to the caller has no place in the order.
    if (hold.revokedAt <= hold.from) continue;
    checkPermits(hold, earlier, report);
    for (const before of earlier) {
      checkTokens(record, before, hold, report);
      if (!conflict(before, hold)) continue;
      if (hold.from < validUntil(before)) {
        report(
          'L1',
          `${hold.ask.name} was granted at ${seconds(hold.from)}, while ${before.ask.name} ` +
            `was valid until ${seconds(validUntil(before))}`,
        );
      }
      checkClosedPeriods(record, before, hold, report);
    }
  }
}

function checkPermits(hold: Hold, earlier: Hold[], report: Report): void {
  const { lock, name } = hold.ask;
  if (lock.permits === 1) return;
  const valid = [hold, ...earlier.filter((other) => hold.from < validUntil(other))];
  for (const key of hold.ask.request.keys) {
    for (const [group, cap] of [[undefined, lock.permits] as const, ...lock.groupPermits]) {
      const taken = new Map<string, number>();
      for (const { ask } of valid) {
        if (!ask.request.keys.includes(key) || (group && ask.request.group !== group)) continue;
        taken.set(party(ask), Math.max(taken.get(party(ask)) ?? 0, permitsOf(ask)));
      }
      const total = [...taken.values()].reduce((sum, permits) => sum + permits, 0);
      if (total > cap) report('L1', `${name} made it ${total} of ${cap} permits on ${key}`);
    }
  }
}

function checkTokens(record: LockRecord, before: Hold, hold: Hold, report: Report): void {
  for (const { key, token, mode } of hold.grants) {
    const old = before.grants.find((grant) => grant.key === key);
    if (!old) continue;
    const both = `${before.ask.name} got token ${old.token} and ${hold.ask.name} ${token} on ${key}`;
    const related = siblings(record, hold.ask).filter((ask) => ask.from < hold.from);
    if (party(before.ask) !== party(hold.ask)) {
      const askedLater = [hold.ask, ...related].every((ask) => ask.from > before.from);
      const excluded = hold.ask.lock.permits === 1 && [mode, old.mode].includes('exclusive');
      if (token === old.token || (token < old.token && (askedLater || excluded)))
        report('L2', both);
    } else if (validThroughout(before, hold.ask.from, hold.from) && old.mode === 'exclusive') {
      // After an upgrade an owner has two tokens, and a reader may get the one that it read with.
      const asReader = related.some((ask) =>
        ask.hold?.grants.some((own) => own.mode === 'shared' && own.token === token),
      );
      if (token !== old.token && !(asReader && mode === 'shared'))
        report('L2', `re-entry changed the token: ${both}`);
    } else if (token < old.token && hold.ask.from > before.from && related.length === 1) {
      report('L2', `an owner's token went back: ${both}`);
    }
  }
}

/** The first hold after this one that could not have been valid beside it. */
export function successor(record: LockRecord, hold: Hold): Hold | undefined {
  return record.holds.find(
    (other) => other.from > hold.from && other.from < other.revokedAt && conflict(hold, other),
  );
}

function checkGuards(record: LockRecord, hold: Hold, report: Report): void {
  for (const { at, passed } of hold.guardedWrites) {
    const write = `a guarded write of ${hold.ask.name} at ${seconds(at)}`;
    if (!passed) {
      if (at < validUntil(hold)) report('guard', `${write} was rejected while the hold was valid`);
      continue;
    }
    const next = successor(record, hold);
    if (next && next.from < at) report('guard', `${write} passed after ${next.ask.name}'s grant`);
    const released = hold.releases.some(({ answer, until }) => answer && until <= at);
    if (released && siblings(record, hold.ask).length === 0) {
      report('guard', `${write} passed after its release`);
    }
  }
}

function sameOwnership(one: Hold, other: Hold): boolean {
  return one.grants.some((a) => other.grants.some((b) => a.key === b.key && a.token === b.token));
}

/**
 * After other readers it has a new token, and the reader's hold may be gone by its grant. A reader
 * that came while the call was open counts if its claim may have stood beside `before`.
 */
function upgrades({ ask }: Hold, reader: Hold, before: Hold): boolean {
  const sameKey = reader.grants.some(({ key }) => ask.request.keys.includes(key));
  const cameLater = reader.from > ask.from && mayHoldUntil(reader.ask) > before.from;
  const stood = cameLater || validThroughout(reader, ask.from, ask.from);
  return sameKey && reader.ask.request.mode === 'shared' && stood;
}

function checkMaxHold(record: LockRecord, hold: Hold, earlier: Hold[], report: Report): void {
  const { lock, name, terms } = hold.ask;
  const { maxHoldMs } = siblings(record, hold.ask).length > 0 ? lock : terms;
  if (maxHoldMs === 0) return;
  const first = earlier.find((other) => sameOwnership(hold, other)) ?? hold;
  if (hold.promisedUntil > first.from + maxHoldMs * 1.002 + GRACE_MS / 2) {
    report('maxHold', `${name} was promised until ${seconds(hold.promisedUntil)}`);
  }
}

function checkClosedPeriods(record: LockRecord, before: Hold, hold: Hold, report: Report): void {
  // Once a pause has begun, a change of the Lock moves its end.
  const { minIntervalMs, intervalFrom, lockDelayMs } = before.ask.lock;
  // A reader may join another whose claim stands for longer than its caller was told.
  const reads = ({ grants }: Hold, key: string): boolean =>
    grants.some((grant) => grant.key === key && grant.mode === 'shared');
  const shared = hold.ask.request.keys.filter(
    (key) => before.ask.request.keys.includes(key) && !(reads(before, key) && reads(hold, key)),
  );
  // An upgrade carries on an ownership that began earlier, even one whose other holds are overdue.
  const carriesOn =
    hold.grants.some(({ depth }) => depth > 1) ||
    siblings(record, hold.ask).some(
      ({ hold: other }) =>
        other &&
        other.from < validUntil(before) &&
        (sameOwnership(hold, other) || upgrades(hold, other, before)),
    );
  // A reopening that failed may still land.
  const reopenings = record.reopenings.filter(
    ({ lock, from, until, answer }) =>
      lock === hold.ask.lock &&
      from < hold.from &&
      (answer === undefined || until > before.ask.from),
  );
  const closed = shared.some((key) => !reopenings.some((each) => each.key === key));
  if (!closed || hold.ask.lock.permits > 1 || carriesOn) return;
  const gapMs = hold.from - validUntil(before);
  const gap = `${hold.ask.name} was granted ${seconds(gapMs)} after ${before.ask.name} ended`;
  // The periods are measured on the store's servers, which may be half a second apart.
  const ownership = [before.ask, ...siblings(record, before.ask)];
  const startedAt = Math.min(...ownership.map(({ from }) => from));
  const restedMs = intervalFrom ? hold.from - startedAt : gapMs;
  if (!ownership.some((ask) => ask.hold?.closing) && restedMs < minIntervalMs - 500) {
    report('minInterval', gap);
  }
  if (before.revokedAt < Infinity || ownership.length > 1) return;
  if (endedUncleanly(before) && gapMs < lockDelayMs - 500) {
    report(before.ask.attached ? 'L9' : 'lockDelay', gap);
  }
  const [release] = before.releases;
  const closedUntil = before.letGoAt + (before.closing?.closedForMs ?? 0);
  if (release?.answer === 'released' && hold.from < closedUntil - 500) report('closedFor', gap);
}
