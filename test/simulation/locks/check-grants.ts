// What a grant says: its keys, depth and value. And repeats (L3).
import type { Grant, Granted } from '../../../core/locks/api.ts';
import { conflict, GRACE_MS, mayHoldUntil, siblings } from './record.ts';
import type { Ask, Hold, LockRecord, Report } from './record.ts';

/** A key remembers its last 16 releases. */
const REMEMBERED_RELEASES = 16;

export function checkGrants(record: LockRecord, report: Report): void {
  for (const ask of record.asks) checkRepeats(record, ask, report);
  for (const hold of record.holds) {
    const { name, request } = hold.ask;
    if (hold.promisedUntil <= hold.from) report('L6', `${name} was granted a lapsed hold`);
    if (hold.grants.map(({ key }) => key).join() !== request.keys.join()) {
      report('L7', `${name} was granted other keys than it asked for`);
    }
    const asks = [hold.ask, ...siblings(record, hold.ask)].filter((ask) => ask.from < hold.from);
    // A try that shares a claim in one sidecar's memory is not known to the next sidecar.
    const tries = (ask: Ask): number => (ask.attached && asks.length > 1 ? ask.tries.length : 1);
    const asked = asks.reduce((sum, ask) => sum + tries(ask), 0);
    for (const grant of hold.grants) {
      if (grant.depth < 1 || grant.depth > asked) {
        report('L3', `${name} has depth ${grant.depth}, but its owner asked ${asked} times`);
      }
      if (request.mode !== 'shared' && grant.mode !== 'exclusive') {
        report('L1', `${name} asked for exclusive mode and did not get it`);
      }
      checkValue(record, hold, grant, report);
    }
  }
}

function checkRepeats(record: LockRecord, ask: Ask, report: Report): void {
  const { hold, tries, name } = ask;
  const [first, second] = tries;
  if (first?.answer?.status === 'granted' && second?.answer && !ask.attached && !first.cancelled) {
    const undisturbed =
      first.until < second.from &&
      second.until < first.until + first.answer.validForMs * 0.99 &&
      (ask.request.within ?? ask.request.enclosing) === undefined &&
      !record.revocations.some(({ owner }) => owner === ask.request.owner);
    // A hold's text has the Lock's ttl in it, which may have changed between the two.
    const named = ({ hold, grants }: Granted): string =>
      record.specChanges ? grants.map(({ token }) => token).join() : hold;
    const same = second.answer.status === 'granted' && named(second.answer) === named(first.answer);
    if (undisturbed && !same) report('L3', `the repeat of ${name} did not name the same hold`);
  }
  if (hold?.echo?.answer?.status === 'granted') {
    const { until } = hold.echo;
    const since = record.holds.filter(
      (other) =>
        other.ask.lock === ask.lock &&
        other.from < until &&
        mayHoldUntil(other.ask) > hold.letGoAt - GRACE_MS,
    );
    if (since.length < REMEMBERED_RELEASES)
      report('L3', `${name} was granted again after its release`);
  }
}

function checkValue(record: LockRecord, hold: Hold, grant: Grant, report: Report): void {
  const saw = `${hold.ask.name} saw version ${grant.version} (${grant.value}) of ${grant.key}`;
  let offered = 0;
  let published = false;
  let source: Hold | undefined;
  for (const other of record.holds) {
    const theirs =
      other.ask.lock === hold.ask.lock && other.grants.find((g) => g.key === grant.key);
    if (!theirs) continue;
    if ((theirs.version === grant.version) !== (theirs.value === grant.value)) {
      report('values', `${saw}, and ${other.ask.name} version ${theirs.version} (${theirs.value})`);
    }
    const publishes = other.publishes.filter(({ from }) => from < hold.from);
    offered += publishes.length;
    published ||= publishes.some(({ value }) => value === grant.value);
    const [release] = other.releases;
    if (release?.value === undefined || release.from > hold.from) continue;
    offered++;
    if (release.value === grant.value) source = other;
    const before = release.until < hold.ask.from || conflict(hold, other);
    const stored = release.answer === 'released' && before && hold.from < hold.revokedAt;
    if (stored && siblings(record, hold.ask).length === 0 && grant.version <= theirs.version) {
      report('values', `${saw}, although ${other.ask.name} had raised it from ${theirs.version}`);
    }
  }
  if (grant.version > offered) report('L3', `${saw} after only ${offered} values were given`);
  if (grant.value !== undefined && !source && !published)
    report('values', `${saw}, which nobody wrote`);
  if (source?.grants.length === 1 && source.releases[0]?.answer === 'lost') {
    report('values', `${saw}, written by a release that was told it had lost`);
  }
}
