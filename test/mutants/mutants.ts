// Plausible bugs. Each replaces one piece of the real source as it is loaded.
import type { Part } from '../simulation/run-seed.ts';
import type { Fault } from '../simulation/world/faults.ts';

export interface Mutant {
  readonly name: string;
  readonly part: Part;
  /** The promise whose check must catch it. */
  readonly breaks: string;
  readonly file: URL;
  readonly find: string;
  readonly put: string;
  /** Seeds without this are not worth running. */
  readonly needs?: Fault | 'calm';
}

type Row = readonly [
  name: string,
  breaks: string,
  file: string,
  find: string,
  put: string,
  needs?: Mutant['needs'],
];

// prettier-ignore
const STORE_CLOCK: Row[] = [
  ['one Date header is believed', 'L1', 'store-clock.ts',
    'const QUORUM = 3;', 'const QUORUM = 1;', 'wild Date header'],
  ['a Date header is taken as exact', 'L1', 'store-clock.ts',
    'const earliest = Math.floor(low +', 'const earliest = Math.floor(low + 1000 +'],
  ['the wall clock tells the time', 'L1', 'store-clock.ts',
    'const at = this.#clock.now();', 'const at = (Date.now() - low) / (1 - DRIFT);', 'wall clock jump'],
  ['expiry is judged by the upper end of the interval', 'L1', 'locks/ending.ts',
    '+ MARGIN_MS < moment.now.earliest', '< moment.now.latest'],
  ['validity is measured from the lower end', 'L1', 'locks/checking.ts',
    'endOf(hold, moment), moment.now.latest', 'endOf(hold, moment), moment.now.earliest'],
  ['the time is taken after the heartbeat is read', 'L1', 'locks/roster.ts',
    'record.until + MARGIN_MS < earliest', 'record.until + MARGIN_MS < this.#ports.storeClock.now().earliest', 'pause in mid-request'],
];

// prettier-ignore
const LOCKS: Row[] = [
  ['a blind acquire does not ask whether the key is free', 'L1', 'locks/blind-writes.ts',
    "missingOr('claims', '=', 0),", ''],
  ['a write does not name the revision that it replaces', 'L1', 'locks/writes.ts',
    "is('revision', '=', stored.revision),", ''],
  ['a semaphore admits one too many', 'L1', 'locks/conflicts.ts',
    '> capacity;', '> capacity + Math.min(1, capacity - 1);'],
  ['a group is not capped', 'L1', 'locks/conflicts.ts',
    'other.groupCapacity ?? Infinity', 'Infinity'],
  ['a path does not claim its ancestors', 'L1', 'locks/plan.ts',
    'need(ancestor, `intent-${mode}`)', ''],
  ['a late heartbeat takes back a later one', 'L1', 'locks/session-item.ts',
    "all(knownFormat, missingOr('until', '<=', until))", 'knownFormat', 'late write'],
  ['tokens start again after TTL', 'L2', 'locks/state.ts',
    'return now.latest * 1000;', 'return 1000;', 'TTL deletion'],
  ['a repeated acquire outlives its release', 'L3', 'locks/claim-operations.ts',
    "tombstone.fate === 'released' ||", "tombstone.fate !== 'released' &&", 'calm'],
  ['a resent release fails on its own write', 'L3', 'locks/hold-operations.ts',
    "if (tombstone?.fate === 'released') return 'released';", "if (tombstone?.fate === 'released') return 'lost';"],
  ['a doubtful write is not fenced off', 'L4', 'locks/writes.ts',
    'draft.fence = Math.max(draft.fence, doubtAt ?? 0);', '', 'late write'],
  ['a failed acquire is not withdrawn', 'L4', 'locks/acquiring.ts',
    'attempt.withdraw().catch(() => undefined);', ''],
  ['the heartbeat goes on after the last release', 'L4', 'locks/session.ts',
    'if (idle || !this.alive) break;', 'if (!this.alive) break;'],
  ['a release says that nobody came between', 'L5', 'locks/granting.ts',
    '  supersede(draft, hold);', ''],
  ['a lapsed heartbeat is not announced', 'L5', 'locks/session.ts',
    'this.#listener.lost(this);', ''],
  ['the newest waiter is served first', 'L6', 'locks/queue.ts',
    'place(a) - place(b)', 'place(b) - place(a)', 'calm'],
  ['readers pass a waiting writer', 'L6', 'locks/queue.ts',
    '} else {\n      modesAhead.add(waiter.mode);', '} else {', 'calm'],
  ['a batch claims its keys as they come', 'L7', 'locks/plan.ts',
    '.sort(([a], [b]) => (a < b ? -1 : 1))', '', 'calm'],
  ['a guard asks only that the key exists', 'guard', 'locks/checking.ts',
    "is(numberAttribute(id), '=', token)", "is('token', '>=', token)"],
];

// prettier-ignore
const COUNTERS: Row[] = [
  ['a re-added id forgets what was counted of it', 'C1', 'counters/quota.ts',
    'inherited: eventualShare(entry),', 'inherited: 0n,'],
  ['two consumers overwrite the eventual count', 'C1', 'counters/counts.ts',
    "when: stillAt('revision', revision - 1),", ''],
  ['a resent increment applies twice', 'C2', 'counters/marks.ts',
    "missingOr([PREFIX + writer, 's'], '<', stamp)", 'all()'],
  ['healing does not shut out writes in flight', 'C2', 'counters/counts.ts',
    "add('epoch', 1),", '', 'write landing minutes late'],
  ['the increment does not check the limit', 'C3', 'counters/lane.ts',
    "[missingOr('count', '<=', ceiling)]", '[]'],
  ['a write does not name the generation of its entry', 'C4', 'counters/entry.ts',
    "is('writer', '=', entry.writer),\n    is('ticket', '=', entry.ticket),", ''],
  ['a duplicate does not wait for the decision', 'C3', 'counters/expel.ts',
    'return entry.ticket <= decided || isAbandoned(entry, now);', 'return true;'],
  ['a conflict is not retried', 'C5', 'retry.ts',
    '!isPassing(error) ||', "!isPassing(error) || error.fault === 'conflict' ||"],
  ['an unfinished entry is left out of the index', 'C6', 'counters/entry.ts',
    'return Math.min(entry.at + STREAM_GRACE_MS, lapsesAt ?? Infinity);', 'return lapsesAt;'],
  ['counts that differ are never looked at again', 'C7', 'counters/finish.ts',
    'total === bestEffort.count ?', 'total >= bestEffort.count ?'],
  ['a tally is read from its first shard only', 'tally', 'counters/tally.ts',
    'length: widthOf(head) - 1', 'length: 0'],
];

const ofPart = (part: Part, rows: readonly Row[]): Mutant[] =>
  rows.map(([name, breaks, file, find, put, needs]) => ({
    name,
    part,
    breaks,
    file: new URL(`../../core/${file}`, import.meta.url),
    find,
    put,
    needs,
  }));

export const MUTANTS = [
  ...ofPart('locks', [...STORE_CLOCK, ...LOCKS]),
  ...ofPart('counters', COUNTERS),
];

export function mutate({ name, file, find, put }: Mutant, source: string): string {
  const pieces = source.split(find);
  if (pieces.length === 2) return pieces.join(put);
  throw new Error(
    `the mutant "${name}" needs its pattern once in ${file.pathname}, and finds it ` +
      `${pieces.length - 1} times; update it in test/mutants/mutants.ts`,
  );
}
