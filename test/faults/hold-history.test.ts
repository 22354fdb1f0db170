import { expect, test } from '@jest/globals';

import { checkHistory, type HeldKey } from './hold-history.ts';

function heldKey(token: number, from: number, until: number, more: Partial<HeldKey> = {}): HeldKey {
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

test.each<[string, HeldKey[], string[]]>([
  ['one after another', [heldKey(1, 0, 10), heldKey(2, 10, 20)], []],
  ['an overlap', [heldKey(1, 0, 11), heldKey(2, 10, 20)], ['L1']],
  ['an overlap on different keys', [heldKey(1, 0, 11), heldKey(2, 10, 20, { key: 'other' })], []],
  [
    'a release before the promise ran out',
    [heldKey(1, 0, 30, { endedAt: 9 }), heldKey(2, 10, 20)],
    [],
  ],
  [
    'a renewal into the next hold',
    [heldKey(1, 0, 5, { promises: [{ from: 15, until: 16 }] }), heldKey(2, 10, 20)],
    ['L1'],
  ],
  ['re-entry', [heldKey(1, 0, 20), heldKey(1, 10, 20)], []],
  ['readers together', [heldKey(1, 0, 20, shared), heldKey(2, 10, 20, shared)], []],
  ['a writer beside a reader', [heldKey(1, 0, 20, shared), heldKey(2, 10, 20)], ['L1']],
  ['a full semaphore', [heldKey(1, 0, 20, half), heldKey(2, 5, 20, half)], []],
  [
    'an overfull one',
    [heldKey(1, 0, 20, half), heldKey(2, 5, 20, half), heldKey(3, 10, 20, half)],
    ['L1'],
  ],
  ['a token that goes back', [heldKey(2, 0, 5), heldKey(1, 10, 20)], ['L2']],
  ['an old grant that arrives late', [heldKey(2, 5, 6), heldKey(1, 10, 0, { askedAt: 0 })], []],
  ['a token given twice', [heldKey(1, 0, 5), heldKey(1, 10, 20, { owner: 'other' })], ['L2']],
  [
    'a release that hides a successor',
    [heldKey(1, 0, 5, { undisturbedUntil: 15 }), heldKey(2, 10, 20)],
    ['L5'],
  ],
  [
    'a successor after the release',
    [heldKey(1, 0, 5, { undisturbedUntil: 9 }), heldKey(2, 10, 20)],
    [],
  ],
])('the checker judges %s', (_, heldKeys, broken) => {
  expect(checkHistory(heldKeys).map((violation) => /L\d/.exec(violation)?.[0])).toEqual(broken);
});
