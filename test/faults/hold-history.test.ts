import { expect, test } from '@jest/globals';

import { checkHistory, type Stake } from './hold-history.ts';

function stake(token: number, from: number, until: number, more: Partial<Stake> = {}): Stake {
  const usual = {
    key: 'k',
    owner: `owner-${token}`,
    token: BigInt(token),
    share: 1,
    endedAt: Infinity,
  };
  return { ...usual, askedAt: from - 1, grantedAt: from, promises: [{ from, until }], ...more };
}

const shared = { share: 'shared' } as const;
const half = { share: 0.5 };

test.each<[string, Stake[], string[]]>([
  ['one after another', [stake(1, 0, 10), stake(2, 10, 20)], []],
  ['an overlap', [stake(1, 0, 11), stake(2, 10, 20)], ['L1']],
  ['an overlap on different keys', [stake(1, 0, 11), stake(2, 10, 20, { key: 'other' })], []],
  ['a release before the promise ran out', [stake(1, 0, 30, { endedAt: 9 }), stake(2, 10, 20)], []],
  [
    'a renewal into the next hold',
    [stake(1, 0, 5, { promises: [{ from: 15, until: 16 }] }), stake(2, 10, 20)],
    ['L1'],
  ],
  ['re-entry', [stake(1, 0, 20), stake(1, 10, 20)], []],
  ['readers together', [stake(1, 0, 20, shared), stake(2, 10, 20, shared)], []],
  ['a writer beside a reader', [stake(1, 0, 20, shared), stake(2, 10, 20)], ['L1']],
  ['a full semaphore', [stake(1, 0, 20, half), stake(2, 5, 20, half)], []],
  [
    'an overfull one',
    [stake(1, 0, 20, half), stake(2, 5, 20, half), stake(3, 10, 20, half)],
    ['L1'],
  ],
  ['a token that goes back', [stake(2, 0, 5), stake(1, 10, 20)], ['L2']],
  ['an old grant that arrives late', [stake(2, 5, 6), stake(1, 10, 0, { askedAt: 0 })], []],
  ['a token given twice', [stake(1, 0, 5), stake(1, 10, 20, { owner: 'other' })], ['L2']],
  [
    'a release that hides a successor',
    [stake(1, 0, 5, { undisturbedUntil: 15 }), stake(2, 10, 20)],
    ['L5'],
  ],
  [
    'a successor after the release',
    [stake(1, 0, 5, { undisturbedUntil: 9 }), stake(2, 10, 20)],
    [],
  ],
])('the checker judges %s', (_, stakes, broken) => {
  expect(checkHistory(stakes).map((violation) => /L\d/.exec(violation)?.[0])).toEqual(broken);
});
