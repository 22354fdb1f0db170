// No answer is invented (L8), and only a holder's own act is a clean release (L9).
import { seconds } from '../world/world.ts';
import { successor } from './check-exclusion.ts';
import { endedUncleanly, GRACE_MS, nest, siblings, touch, validUntil } from './record.ts';
import type { Ask, Hold, LockRecord, Report } from './record.ts';

const UNCLEAN_MEMORY_MS = 30 * 86_400_000;

export function checkAnswers(record: LockRecord, report: Report): void {
  for (const hold of record.holds) {
    checkStored(record, hold, report);
    checkUnclean(record, hold, report);
    checkOuter(record, hold, report);
  }
  for (const ask of record.calm ? record.asks : []) checkLostGrant(record, ask, report);
}

function checkStored(record: LockRecord, hold: Hold, report: Report): void {
  const { name, lock, request } = hold.ask;
  const next = successor(record, hold);
  const accepted = [
    ...hold.releases.filter(({ answer }) => answer && answer !== 'lost'),
    ...hold.publishes.filter(({ answer }) => answer),
  ];
  const others = siblings(record, hold.ask).flatMap(({ hold: other }) =>
    other && touch(other.ask, hold.ask)
      ? [...other.releases, ...other.publishes].filter(({ value }) => value)
      : [],
  );
  for (const { value, answer, until } of accepted) {
    // Two values of one owner can share a write, and the table then shows only the later one.
    const since = [...hold.releases, ...hold.publishes].find((each) => each.value === value)!.from;
    if (others.some((other) => other.from < until && since < other.until)) continue;
    const on = (key: string): string => `lock#${lock.name}#${key.replace(/[#\\]/g, '\\$&')}`;
    if (value && !request.keys.every((key) => record.values.has(`${on(key)} ${value}`))) {
      report('L8', `${name} was told "${answer}", but "${value}" was never stored`);
    }
  }
  for (const { answer, from } of hold.publishes) {
    if (answer && next && next.from < from) {
      report('L8', `${name} published at ${seconds(from)}, after ${next.ask.name}'s grant`);
    }
  }
}

function checkUnclean(record: LockRecord, hold: Hold, report: Report): void {
  const { ask } = hold;
  if (ask.terms.permits > 1 || !endedUncleanly(hold) || siblings(record, ask).length > 0) return;
  // A try that was granted unheard may have come between, and ended cleanly.
  const cancels = ({ tries }: Ask): boolean => tries.some(({ released }) => released);
  if (
    record.asks.some((other) => touch(other, ask) && (cancels(other) || other.terms.permits > 1))
  ) {
    return;
  }
  // A batch of readers may have been given some of its keys to repair, and shares the others.
  for (const { key } of hold.grants.filter(({ mode }) => mode === 'exclusive')) {
    for (const next of record.holds) {
      const grant = next.ask.lock === ask.lock && next.grants.find((each) => each.key === key);
      if (!grant || next.from <= hold.from || next.from - hold.from > UNCLEAN_MEMORY_MS) continue;
      if (next.revokedAt <= next.from || hold.revokedAt <= hold.from) break;
      const between = (other: Ask): boolean =>
        touch(other, ask) &&
        other.tries.some(({ until }) => hold.from < until && until < next.from);
      if (record.unjudged?.some(between)) break;
      // A reader that re-enters has its owner's exclusive hold around it.
      if (!grant.unclean || (grant.mode !== 'exclusive' && grant.depth === 1)) {
        report('L9', `${next.ask.name} got ${key} after ${ask.name} died, unwarned or shared`);
      }
      if (!endedUncleanly(next) && !next.closing?.unused) break;
      if (siblings(record, next.ask).length > 0) break;
    }
  }
}

/** Work under a hold that was lost gets no new ownership, and a released one is no obstacle. */
function checkOuter(record: LockRecord, outer: Hold, report: Report): void {
  const next = successor(record, outer);
  for (const ask of record.asks) {
    const { within, enclosing } = ask.request;
    if (within !== outer.name && enclosing !== outer.name) continue;
    const lost = next && next.from < Math.min(ask.from, outer.letGoAt);
    const unheard = ask.hold && nest(record, ask.hold, ask.hold.from).length > 0;
    if (ask.hold && lost && !(unheard && outer.revokedAt < Infinity)) {
      report('L8', `${ask.name} was granted under ${outer.ask.name}, which had been lost`);
    }
    const [attempt, repeat] = ask.tries;
    const released = outer.releases[0]?.answer === 'released' && outer.cutAt === Infinity;
    const sure =
      released && outer.letGoAt + GRACE_MS < Math.min(outer.promisedUntil, outer.revokedAt);
    // A renewal can still save a hold that is just past what it was promised.
    const lapsed = outer.extensions.some(
      ({ at, oldEnd }) => at > ask.from && oldEnd < (attempt?.until ?? 0) + GRACE_MS,
    );
    const undisturbed = record.calm && !lapsed && outer.revokedAt === Infinity && !repeat;
    // Holds that share a claim share its fate.
    const alone =
      !outer.ask.attached || siblings(record, outer.ask).every((other) => other === ask);
    if (enclosing && sure && undisturbed && alone && attempt?.answer?.status === 'lost') {
      report('L8', `${ask.name} was told "lost", but ${outer.ask.name} was only released`);
    }
  }
}

/** A grant that broke off on its way closes the key to everyone but its own caller. */
function checkLostGrant(record: LockRecord, ask: Ask, report: Report): void {
  const [first, second] = ask.tries;
  if (!first?.broken || first.answer?.status !== 'granted' || !second?.answer) return;
  const { within, enclosing, owner } = ask.request;
  if (within ?? enclosing ?? record.revocations.some((each) => each.owner === owner)) return;
  const contested = record.asks.some(
    (other) =>
      other !== ask &&
      (touch(other, ask) || (other.lock === ask.lock && ask.lock.hierarchical)) &&
      other.from < second.until &&
      (other.hold ? validUntil(other.hold) + 20_000 : Infinity) > ask.from,
  );
  const inTime = second.until < first.until + first.answer.validForMs - GRACE_MS;
  if (second.answer.status !== 'granted' && !contested && inTime) {
    report(
      'L3',
      `${ask.name} lost its grant on the way, and was then told "${second.answer.status}"`,
    );
  }
}
