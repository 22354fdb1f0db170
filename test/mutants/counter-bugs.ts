import type { Row } from './row.ts';

// prettier-ignore
export const COUNTERS: Row[] = [
  ['a re-added id forgets what was counted of it', 'C1', 'counters/quota/quota.ts',
    'inherited: eventualAmount(entry),', 'inherited: 0n,'],
  ['two consumers overwrite the eventual count', 'C1', 'counters/items/counts.ts',
    "when: stillAt('revision', revision - 1),", ''],
  ['a resent increment applies twice', 'C2', 'counters/items/marks.ts',
    "missingOr([PREFIX + writer, 's'], '<', stamp)", 'all()'],
  ['healing does not shut out writes in flight', 'C2', 'counters/items/counts.ts',
    "add('epoch', 1),", '', 'write landing minutes late'],
  ['the increment does not check the limit', 'C3', 'counters/quota/count-batcher.ts',
    "[missingOr('count', '<=', ceiling)]", '[]'],
  ['a write does not name the generation of its entry', 'C4', 'counters/items/entry.ts',
    "is('writer', '=', entry.writer),\n    is('ticket', '=', entry.ticket),", ''],
  ['a duplicate does not wait for the decision', 'C3', 'counters/recovery/force-remove.ts',
    'return entry.ticket <= decided || isAbandoned(entry, now);', 'return true;'],
  ['a conflict is not retried', 'C5', 'retry.ts',
    '!isPassing(error) ||', "!isPassing(error) || error.fault === 'conflict' ||"],
  ['an unfinished entry is left out of the index', 'C6', 'counters/items/entry.ts',
    'return Math.min(entry.at + STREAM_GRACE_MS, lapsesAt ?? Infinity);', 'return lapsesAt;'],
  ['counts that differ are never looked at again', 'C7', 'counters/recovery/finish.ts',
    'total === bestEffort.count ?', 'total >= bestEffort.count ?'],
  ['a tally is read from its first shard only', 'tally', 'counters/tally.ts',
    'length: widthOf(head) - 1', 'length: 0'],
];
