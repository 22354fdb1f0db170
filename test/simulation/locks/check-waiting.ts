// Order (L6), deadlocks (L7), and that every refusal and every wait has a cause.
import type { CycleStep } from '../../../core/locks/api.ts';
import { seconds } from '../world/world.ts';
import {
  GRACE_MS,
  mayHoldUntil,
  party,
  permitsOf,
  safelyValid,
  siblings,
  touch,
} from './record.ts';
import {
  validThroughout,
  type Ask,
  type Hold,
  type LockRecord,
  type Report,
  type Try,
} from './record.ts';

/** Without faults, a waiter is in line this soon after its call. */
const JOIN_MS = 500;
/** Without faults or datagrams, a waiter learns of its turn or its deadlock within this. */
const NOTICE_MS = 3_000;

export function checkWaiting(record: LockRecord, report: Report): void {
  for (const ask of record.asks) {
    for (const attempt of ask.tries) {
      const { answer, from, until } = attempt;
      if (answer?.status === 'busy' && until - from < (ask.request.waitMs ?? 0) * 0.99) {
        report('L6', `${ask.name} was dropped from the line after ${seconds(until - from)}`);
      }
      if (answer?.status === 'deadlock') checkCycle(record, ask, attempt, answer.cycle, report);
      if (answer && answer.status !== 'granted') checkReentry(record, ask, attempt, report);
      if (!record.calm) continue;
      checkCause(record, ask, attempt, report);
      checkProgress(record, ask, attempt, report);
    }
    if (!record.calm) continue;
    for (const other of record.asks) checkOrder(record, other, ask, report);
    if (record.disorderly) checkDeadlockBroken(record, ask, report);
  }
}

function checkOrder(record: LockRecord, first: Ask, later: Ask, report: Report): void {
  const [a, b, { lock, hold }] = [first.request, later.request, later];
  if (!hold || first.lock !== lock || first.from + JOIN_MS > later.from) return;
  // A batch or a path stands in several lines, one after the other.
  if (a.keys.length > 1 || a.keys[0]!.includes('/') || !b.keys.includes(a.keys[0]!)) return;
  if ((a.priority ?? 0) < (b.priority ?? 0) || a.group !== b.group) return;
  if ((a.mode === 'shared' && b.mode === 'shared') || first.tries.length > 1) return;
  if (siblings(record, later).length > 0) return;
  const together = permitsOf(first) + permitsOf(later) <= lock.permits;
  if (first.tries[0]!.until > hold.from + (together ? NOTICE_MS : JOIN_MS)) {
    report('L6', `${later.name} was served before ${first.name}, which was waiting ahead of it`);
  }
}

function checkReentry(
  record: LockRecord,
  ask: Ask,
  { from, until, answer }: Try,
  report: Report,
): void {
  const { keys, mode, group, enclosing, within = enclosing } = ask.request;
  const outer = siblings(record, ask).find(
    ({ hold, request }) =>
      hold &&
      safelyValid(hold, from, until, GRACE_MS) &&
      (within === undefined || within === hold.name) &&
      keys.every((key) => request.keys.includes(key)) &&
      (mode === 'shared' || request.mode !== 'shared') &&
      permitsOf(hold.ask) >= permitsOf(ask) &&
      request.group === group,
  );
  if (outer && ask.tries.length === 1) {
    report('L6', `${ask.name} was told "${answer?.status}" instead of re-entering ${outer.name}`);
  }
}

function checkCause(
  record: LockRecord,
  ask: Ask,
  { from, until, answer }: Try,
  report: Report,
): void {
  const { lock, request } = ask;
  const earlier = record.asks.filter((other) => other.lock === lock && other.from < until);
  const unclean = earlier.some((other) => other !== ask && !endedCleanly(record, other));
  if (
    answer?.status === 'too-soon' &&
    lock.minIntervalMs + record.closedForMs === 0 &&
    !unclean &&
    ask.tries.length === 1
  ) {
    report('lockDelay', `${ask.name} was told "too-soon", but no hold had expired`);
  }
  if (
    answer?.status === 'lost' &&
    !(request.within ?? request.enclosing) &&
    ask.tries.length === 1
  ) {
    report('L3', `${ask.name} was told "lost" on its first try`);
  }
  if (answer?.status !== 'busy' || lock.minIntervalMs + lock.lockDelayMs + record.closedForMs > 0)
    return;
  if (
    ask.tries.length > 1 ||
    ((!lock.extendOnReentry || lock.maxHoldMs > 0) && siblings(record, ask).length > 0)
  )
    return;
  const rivals = earlier.filter(
    (other) =>
      party(other) !== party(ask) &&
      mayHoldUntil(other) > from &&
      (touch(other, ask) || (lock.hierarchical && unclean)) &&
      (unclean || other.request.mode !== 'shared' || request.mode !== 'shared'),
  );
  const demand = (asks: Ask[]): number =>
    asks.reduce((sum, other) => sum + permitsOf(other), permitsOf(ask));
  const inGroup = rivals.filter((other) => other.request.group === request.group);
  const groupCap = lock.groupPermits.get(request.group ?? '') ?? Infinity;
  if (demand(rivals) <= lock.permits && demand(inGroup) <= groupCap) {
    report('L4', `${ask.name} was told "busy" at ${seconds(until)}, but nobody stood in its way`);
  }
}

function endedCleanly({ revocations }: LockRecord, { hold, tries, request }: Ask): boolean {
  if (tries.length > 1 || revocations.some(({ owner }) => owner === request.owner)) return false;
  if (!hold) return tries[0]?.answer?.status !== 'granted';
  if (hold.cutAt < Infinity) return false;
  return hold.releases[0]?.answer === 'released';
}

/**
 * Somebody waits although nobody has held any key of the Lock for a while: a missed wake-up, or
 * batches that block each other.
 */
function checkProgress(record: LockRecord, ask: Ask, attempt: Try, report: Report): void {
  if (attempt.until - attempt.from < NOTICE_MS || ask.tries.length > 1) return;
  const { lock } = ask;
  const closedMs = Math.max(lock.minIntervalMs, lock.lockDelayMs, record.closedForMs);
  const slackMs = NOTICE_MS + (closedMs && closedMs + GRACE_MS);
  const busy = record.asks
    .filter((other) => other !== ask && other.lock === lock)
    .map((other) => ({
      from: Math.min(...other.tries.map((t) => t.until)),
      until: mayHoldUntil(other),
    }))
    .sort((a, b) => a.from - b.from);
  let idleFrom = attempt.from;
  for (const { from, until } of [...busy, { from: attempt.until, until: Infinity }]) {
    const idleMs = Math.min(from, attempt.until) - idleFrom;
    if (idleMs > slackMs) {
      return report(
        ask.request.keys.length > 1 ? 'L7' : 'L6',
        `${ask.name} waited ${seconds(idleMs)} from ${seconds(idleFrom)} for free keys`,
      );
    }
    idleFrom = Math.max(idleFrom, until);
  }
}

/** Two asks of one owner on one Lock keep no order, and the first one's claims can outlast its call. */
function waitsBesideOwnAsk({ asks, calm }: LockRecord, { owner, lock }: CycleStep): boolean {
  const own = asks.filter(({ request }) => request.owner === owner && request.lock === lock);
  return own.some(
    (ask) =>
      ask.request.waitMs &&
      own.some(
        (other) =>
          other !== ask &&
          ask.tries.some(({ until }) => other.from < until) &&
          (!calm || mayHoldUntil(other) > ask.from),
      ),
  );
}

function checkCycle(
  record: LockRecord,
  victim: Ask,
  attempt: Try,
  cycle: readonly CycleStep[],
  report: Report,
): void {
  const told = `${victim.name} was told "deadlock"`;
  if (!record.disorderly && !cycle.some((step) => waitsBesideOwnAsk(record, step))) {
    return report('L7', `${told}, although every owner locks in order`);
  }
  const closed = cycle.every(
    (step, at) => step.blockedBy === cycle[(at + 1) % cycle.length]?.owner,
  );
  if (!closed || !cycle.some(({ owner }) => owner === victim.request.owner)) {
    return report('L7', `${told}, with a cycle that is none of its own`);
  }
  if (!record.calm) return;
  // There must have been one moment at which all of them waited.
  const waitsAt =
    (at: number) =>
    (step: CycleStep): boolean =>
      record.asks.some(
        ({ request, tries }) =>
          request.owner === step.owner &&
          request.lock === step.lock &&
          tries.some(({ from, until }) => from <= at && at <= until + JOIN_MS),
      );
  const moments = record.asks.flatMap(({ tries }) => tries.map(({ from }) => from));
  if (
    !moments.some((at) => at >= attempt.from && at <= attempt.until && cycle.every(waitsAt(at)))
  ) {
    report('L7', `${told}, but its cycle never existed`);
  }
}

/** A cycle can only close when somebody begins to wait or is granted, so look from those moments. */
function checkDeadlockBroken(record: LockRecord, start: Ask, report: Report): void {
  const [from, until] = [start.from, start.from + NOTICE_MS + JOIN_MS];
  const waiting = record.asks.filter(({ tries }) =>
    tries.some((t) => t.from <= from && until < t.until),
  );
  const held = record.holds.filter((hold) => validThroughout(hold, from, until));
  // One that waits for its own owner counts as another branch of the trace, taking its turn.
  const takesTurns = (ask: Ask): boolean =>
    held.some(
      ({ ask: own }) =>
        own.request.owner === ask.request.owner && party(own) !== party(ask) && touch(own, ask),
    );
  // A batch waits for one key at a time, so only the first in its order is certain to be waited for.
  const firstKeyOf = (ask: Ask): Ask => ({
    ...ask,
    request: { ...ask.request, keys: ask.request.keys.toSorted().slice(0, 1) },
  });
  const blockers = (whole: Ask): string[] => {
    const ask = firstKeyOf(whole);
    const against = (takesTurns(whole) ? [] : held).filter(
      (hold) =>
        touch(hold.ask, ask) &&
        hold.ask.request.owner !== ask.request.owner &&
        permitsOf(hold.ask) + permitsOf(ask) > ask.lock.permits &&
        (hold.ask.request.mode !== 'shared' || ask.request.mode !== 'shared'),
    );
    // Likewise a path, which waits at the highest ancestor that is held.
    const [key = ''] = ask.request.keys;
    const metAt = ({ grants }: Hold): number =>
      Math.min(
        key.length,
        ...grants.filter((up) => key.startsWith(`${up.key}/`)).map((up) => up.key.length),
      );
    const first = Math.min(...against.map(metAt));
    return against.filter((hold) => metAt(hold) === first).map((hold) => hold.ask.request.owner);
  };
  const reached = new Set(waiting.includes(start) ? blockers(start) : []);
  for (const owner of reached) {
    for (const ask of waiting) {
      if (ask.request.owner === owner) blockers(ask).forEach((other) => reached.add(other));
    }
  }
  if (reached.has(start.request.owner)) {
    report(
      'deadlock',
      `${start.name} was in a cycle from ${seconds(from)} that nobody broke in time`,
    );
  }
}
