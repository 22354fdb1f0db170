// The newer quota calls through real sidecars: the TypeScript client, JSON and the metrics.
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { LimitReachedError, Tallylock } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack, type Sidecar, type Stack } from '../rig/stack.ts';

const seats = (plans: object) => manifest('Counter', 'seats', { limit: 1, plans });

let stack: Stack;
let sidecars: Sidecar[];
let apps: Tallylock[];

beforeAll(async () => {
  stack = await startStack({
    manifests: [
      seats({ pro: 2 }),
      manifest('Counter', 'exports', {
        limit: 2,
        period: 'Month',
        warnAt: 100,
        enforcement: 'Observe',
      }),
      manifest('Counter', 'bytes', { limit: 10, enforcement: 'Strict' }),
    ],
  });
  sidecars = await Promise.all([stack.startSidecar(), stack.startSidecar()]);
  apps = sidecars.map(({ address }) => new Tallylock({ address }));
});

afterAll(async () => {
  for (const app of apps) app.close();
  await stack.close();
});

async function post(method: string, request: object) {
  const reply = await fetch(`${sidecars[0]!.httpUrl}/tallylock.v1.CounterService/${method}`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(request),
  });
  return reply.json();
}

test('a tenant is refused, moved to a larger plan, and admitted by the other sidecar at once', async () => {
  const [one, other] = apps.map(({ counters }) => counters);
  await other!.add('seats', 'acme', 'ann');
  expect(await other!.add('seats', 'acme', 'bob')).toMatchObject({ admitted: false, limit: 1 });
  expect(await one!.setLimit('seats', 'acme', { plan: 'pro' })).toMatchObject({
    plan: 'pro',
    limit: 2,
  });
  expect(await other!.add('seats', 'acme', 'bob')).toMatchObject({ admitted: true, limit: 2 });

  await stack.apply(seats({ team: 3 }));
  await one!.setLimit('seats', 'acme', { plan: 'team' });
  expect(await other!.add('seats', 'acme', 'cyd')).toMatchObject({ admitted: true, limit: 3 });
  await expect(one!.setLimit('seats', 'acme', { plna: 'pro' } as object)).rejects.toThrow(
    '{} to clear',
  );
  await stack.apply(seats({ team: 30 }));
  await eventually(async () => {
    const { value } = await other!.listKeys('seats').next();
    expect(value).toEqual({ key: 'acme', used: 3, limit: 30, plan: 'team', planRemoved: false });
  });
});

test('the client resizes, settles and charges several keys', async () => {
  const { counters } = apps[0]!;
  const adds = ['ann', 'team'].map((key) => ({
    counter: 'bytes',
    key,
    id: 'f',
    amount: 4,
    ttlMs: 60_000,
  }));
  expect(await counters.addAll(adds)).toMatchObject({
    admitted: true,
    results: [{ used: 4 }, { used: 4 }],
  });
  expect(await counters.resize('bytes', 'ann', 'f', 11)).toMatchObject({
    admitted: false,
    used: 4,
  });
  expect(await counters.resize('bytes', 'ann', 'f', 9)).toMatchObject({ admitted: true, used: 9 });
  await expect(counters.confirm('bytes', 'team', 'f', { amount: 11 })).rejects.toThrow(
    LimitReachedError,
  );
  expect(await counters.confirm('bytes', 'team', 'f', { amount: 2 })).toBe(true);
  expect(await counters.get('bytes', 'team')).toMatchObject({ used: 2 });
  await expect(counters.get('bytes', 'team', { at: new Date(NaN) })).rejects.toThrow(
    'a valid Date',
  );
});

test('JSON and the metrics tell of warnings, and of what Observe would have refused', async () => {
  const of = { counter: 'exports', key: 'acme' };
  const resetsIn = expect.stringMatching(/^[\d.]+s$/);
  expect(await post('Add', { ...of, id: 'a' })).toMatchObject({
    nearLimit: false,
    overLimit: false,
    resetsIn,
  });
  expect(await post('AddAll', { adds: [{ ...of, id: 'b' }] })).toMatchObject({
    status: 'ADD_STATUS_ADMITTED',
    results: [{ used: '2', nearLimit: true, overLimit: false, resetsIn }],
  });
  expect(await post('Resize', { ...of, id: 'b', amount: 5 })).toMatchObject({
    used: '6',
    overLimit: true,
  });
  const earlier = new Date(Date.now() - 40 * 86_400_000);
  expect(await post('Get', { ...of, at: earlier })).toMatchObject({ used: '0', resetsIn: '0s' });
  expect(await apps[0]!.counters.get('exports', 'acme', { at: earlier })).toMatchObject({
    used: 0,
  });
  expect(await post('SetLimit', { ...of, limit: 99 })).toMatchObject({
    code: 'failed_precondition',
  });
  const metrics = await (await fetch(`${sidecars[0]!.adminUrl}/metrics`)).text();
  expect(metrics).toContain('tallylock_near_limit_total{counter="exports"} 2');
  expect(metrics).toContain('tallylock_over_limit_total{counter="exports"} 1');
});

test('a sidecar that dies in the middle of AddAll leaves all of it or none', async () => {
  for (const [kind, used] of [
    ['delay-reply', 1],
    ['partition', 0],
  ] as const) {
    const doomed = await stack.startSidecar();
    const keys = ['user', 'team', 'org'].map((name) => `${kind}-${name}`);
    const fault = stack.proxy.inject({
      kind,
      on: { caller: doomed.name, write: true, table: /counters/ },
    });
    const call = doomed.counters.addAll({
      adds: keys.map((key) => ({ counter: 'bytes', key, id: 'a' })),
    });
    const failed = expect(call).rejects.toThrow();
    await fault.struck;
    await doomed.stop('SIGKILL');
    await Promise.all([failed, fault.clear()]);
    const counts = await Promise.all(keys.map((key) => apps[0]!.counters.get('bytes', key)));
    expect(counts).toMatchObject(keys.map(() => ({ used })));
  }
});
