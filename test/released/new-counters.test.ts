// The released sidecar refuses exactly the Counters whose rules it would not enforce.
import { beforeAll, expect, test } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { collect, useMixedStore, type Pod } from './mixed-store.ts';
import { CURRENT, RELEASED } from './versions.ts';

const NEWER = {
  start: { type: 'Sequence', start: 1000 },
  plans: { plans: { pro: 5 } },
  adjustable: { adjustable: true },
  period: { period: 'Month' },
  observe: { enforcement: 'Observe' },
  warning: { warnAt: 80 },
};

const AT_DEFAULTS = {
  'from-one': { type: 'Sequence', start: 1 },
  plain: { plans: {}, adjustable: false },
};

const REFUSAL = /format 2.*upgrade Tallylock/;

const f = useMixedStore(
  Object.entries({ ...NEWER, ...AT_DEFAULTS }).map(([name, spec]) =>
    manifest('Counter', name, spec),
  ),
  CURRENT,
);

let released: Pod;
let current: Pod;

beforeAll(async () => {
  [released, current] = await Promise.all([f.startSidecar(RELEASED), f.startSidecar(CURRENT)]);
});

test.each(Object.keys(NEWER))('it refuses a Counter with %s', async (name) => {
  await expect(released.app.counters.get(name, 'acme')).rejects.toThrow(REFUSAL);
  expect(await current.app.counters.get(name, 'acme')).toMatchObject({ used: 0 });
});

test.each(Object.keys(AT_DEFAULTS))(
  'it serves %s, whose new fields change nothing',
  async (name) => {
    expect(await released.app.counters.get(name, 'acme')).toMatchObject({ used: 0 });
  },
);

test('it stops serving a Counter that gains a new field, and resumes once that is gone', async () => {
  const apply = (spec: object) =>
    f.apply(CURRENT, [manifest('Counter', 'tickets', { type: 'Sequence', ...spec })]);
  await apply({});
  expect(await released.app.counters.next('tickets', 'acme')).toBe(1);
  await apply({ start: 500 });
  await eventually(() =>
    expect(released.app.counters.get('tickets', 'acme')).rejects.toThrow(REFUSAL),
  );
  // One that was running may not have heard of the change yet.
  const fresh = await f.startSidecar(CURRENT);
  expect(await fresh.app.counters.next('tickets', 'acme')).toBe(500);
  await apply({});
  await eventually(async () =>
    expect(await released.app.counters.next('tickets', 'acme')).toBe(501),
  );
});

test('the keys that it made are listed, even before any newer function has run', async () => {
  await released.app.counters.add('plain', 'old-tenant', 'a', { amount: 2 });
  const top = await f.command(CURRENT, [
    'counters',
    'top',
    'plain',
    '--store',
    'test',
    '-o',
    'json',
  ]);
  expect(JSON.parse(top.stdout)).toEqual([{ key: 'old-tenant', used: '2' }]);

  await released.app.counters.add('plain', 'later-tenant', 'a');
  const counting = await f.startCountFunction(CURRENT);
  await eventually(async () => {
    const keys = await collect(current.app.counters.listKeys('plain'));
    expect(keys.map(({ key }) => key)).toEqual(['later-tenant', 'old-tenant']);
  });
  await counting.stop('SIGKILL');
});

test('its function counts resizes and joint adds, keeps plans, and leaves periods alone', async () => {
  const { counters } = current.app;
  const counting = await f.startCountFunction(RELEASED);
  await counters.setLimit('plans', 'acme', { plan: 'pro' });
  await counters.addAll(['plans', 'plain'].map((counter) => ({ counter, key: 'acme', id: 'a' })));
  for (const amount of [4, 2, 3]) await counters.resize('plans', 'acme', 'a', amount);
  await counters.resize('plain', 'acme', 'a', 7);
  await eventually(async () => {
    expect(await counters.get('plans', 'acme')).toMatchObject({
      bestEffort: 3,
      eventual: 3,
      limit: 5,
    });
    expect(await released.app.counters.get('plain', 'acme')).toMatchObject({
      bestEffort: 7,
      eventual: 7,
    });
  });
  expect(await released.app.counters.remove('plain', 'acme', 'a')).toBe(true);
  await eventually(async () =>
    expect(await counters.get('plain', 'acme')).toMatchObject({ used: 0 }),
  );
  await counting.stop('SIGKILL');

  // It would drop their expiry.
  await counters.add('period', 'acme', 'a');
  const sweep = (version: typeof CURRENT) =>
    f.command(version, ['counters', 'sweep', '--store', 'test']);
  expect(await sweep(RELEASED)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('quota-period'),
  });
  expect(await counters.get('period', 'acme')).toMatchObject({ bestEffort: 1, eventual: 0 });
  expect(await sweep(CURRENT)).toMatchObject({ code: 0 });
  expect(await counters.get('period', 'acme')).toMatchObject({ bestEffort: 1, eventual: 1 });
});

test('its remove that a resize overtakes changes nothing, and works when repeated', async () => {
  const { counters } = current.app;
  await counters.add('plain', 'overtaken', 'a');
  const on = { caller: released.name, write: true, table: /counters$/ };
  const held = f.stack.proxy.inject({ kind: 'delay', on, times: 1 });
  const removing = released.app.counters.remove('plain', 'overtaken', 'a');
  await held.struck;
  await counters.resize('plain', 'overtaken', 'a', 5);
  await held.clear();
  expect(await removing).toBe(false);
  expect(await counters.get('plain', 'overtaken')).toMatchObject({ bestEffort: 5 });
  expect(await released.app.counters.remove('plain', 'overtaken', 'a')).toBe(true);
  expect(await counters.get('plain', 'overtaken')).toMatchObject({ bestEffort: 0 });
});

test('the client says that it is too old for the new calls and fields', async () => {
  const { counters } = f.connect(CURRENT, released.address);
  const calls = [
    counters.confirm('plain', 'acme', 'a', { amount: 2 }),
    counters.get('plain', 'acme', { at: new Date() }),
    counters.resize('plain', 'acme', 'a', 2),
    counters.setLimit('plain', 'acme', {}),
    counters.addAll([{ counter: 'plain', key: 'acme', id: 'b' }]),
    collect(counters.listKeys('plain')),
  ];
  const errors = await Promise.all(calls.map((call) => call.catch((error) => error.name)));
  expect(errors).toEqual(calls.map(() => 'SidecarTooOldError'));
});
