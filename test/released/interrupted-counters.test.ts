// Interrupted Hybrid calls on a store whose count function is still the released one.
import { beforeAll, expect, test } from '@jest/globals';
import { setTimeout as sleep } from 'node:timers/promises';
import { DECISION_WINDOW_MS } from '../../core/counters/limits.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { collect, times, useMixedStore } from './mixed-store.ts';
import { CURRENT, RELEASED } from './versions.ts';

const LIMIT = 6;

const f = useMixedStore(
  ['held-up', 'switched'].map((name) => manifest('Counter', name, { limit: LIMIT })),
);

beforeAll(() => f.startCountFunction(RELEASED));

test('the released function leaves an add alone for as long as its count is throttled', async () => {
  const pods = await times(2, () => f.startSidecar(CURRENT));
  const on = { write: true, pk: /^quota#held-up#.*#best-effort$/ };
  const throttle = f.stack.proxy.inject({ kind: 'throttle', on });
  const adds = times(4 * LIMIT, (n) => pods[n % 2].app.counters.add('held-up', 'k', `id-${n}`));
  await throttle.struck;
  await sleep(DECISION_WINDOW_MS + 2_000);
  await throttle.clear();
  expect((await adds).filter(({ admitted }) => admitted)).toHaveLength(LIMIT);
  expect(await collect(pods[0].app.counters.list('held-up', 'k'))).toHaveLength(LIMIT);
}, 180_000);

test('Strict keeps the limit on a count that the released version lowered twice', async () => {
  const old = await f.startSidecar(RELEASED);
  const { counters } = old.app;
  const counts = (fields: object) =>
    eventually(async () => expect(await counters.get('switched', 'k')).toMatchObject(fields), {
      timeoutMs: 60_000,
    });
  await times(4, (n) => counters.add('switched', 'k', `old-${n}`));
  await counts({ eventual: 4 });
  const on = { write: true, caller: old.name, pk: /^quota#switched#k#\d$/ };
  f.stack.proxy.inject({ kind: 'error', type: 'AccessDeniedException', on, skip: 1, times: 1 });
  await expect(counters.remove('switched', 'k', 'old-0')).rejects.toThrow('AccessDenied');
  await counts({ bestEffort: 2, eventual: 3 });

  const strict = manifest('Counter', 'switched', { limit: LIMIT, enforcement: 'Strict' });
  expect(await f.apply(CURRENT, [strict])).toMatchObject({ code: 0 });
  const { app } = await f.startSidecar(CURRENT);
  await times(2 * LIMIT, (n) => app.counters.add('switched', 'k', `new-${n}`));
  expect(await collect(counters.list('switched', 'k'))).toHaveLength(LIMIT);
  await counts({ bestEffort: LIMIT, eventual: LIMIT });
}, 180_000);
