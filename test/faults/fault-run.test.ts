import { expect, test } from '@jest/globals';

import { faultRun } from './fault-run.ts';

test('money and quotas come out exact after every kind of fault', async () => {
  const { counts, violations } = await faultRun({ seed: 1, durationMs: 8000 });
  expect(violations).toEqual([]);
  expect(Object.keys(counts)).toEqual(
    expect.arrayContaining([
      'fault: kill -9',
      'fault: SIGSTOP',
      'fault: partition',
      'fault: store restart',
      'calls that failed',
      'transfers committed',
      'strict adds answered LIMIT_REACHED',
      'hybrid adds answered LIMIT_REACHED',
    ]),
  );
}, 240_000);
