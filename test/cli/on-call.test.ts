// The commands that an operator needs at night, through a sidecar and straight on the tables.
import { describe, expect, test } from '@jest/globals';
import { definitionKey } from '../../core/definitions/stored.ts';
import { aborted, useSidecar } from '../client/fixture.ts';
import { eventually } from '../rig/eventually.ts';
import { freePort } from '../rig/ports.ts';
import { runCli, startCli } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';

const SOURCES = ['sidecar', 'store'];

const f = useSidecar([
  ...SOURCES.map((source) => manifest('Lock', `jobs-${source}`, { minInterval: '2h30m' })),
  manifest('Lock', 'orders'),
  manifest('Counter', 'seats', { limit: 5, overrides: { acme: 50 } }),
]);

describe.each(SOURCES)('from the %s', (source) => {
  const jobs = `jobs-${source}`;
  const options = async () => ({
    env: {
      ...f.stack.env,
      TALLYLOCK_ADDRESS: source === 'store' ? `127.0.0.1:${await freePort()}` : f.sidecar.address,
    },
  });
  const words = (line: string) => `${line}${source === 'store' ? ' --store test' : ''}`.split(' ');
  const type = async (line: string) => runCli(words(line), await options());

  test.concurrent('definitions gives the settings, and names what it cannot read', async () => {
    const key = definitionKey({ kind: 'Counter', name: 'tomorrow' });
    await f.stack.direct.locks.write({ op: 'put', key, item: { v: 99 } });
    await f.stack.direct.locks.write({
      op: 'put',
      key: { ...key, sk: 'revision' },
      item: { v: 1, revision: source },
    });
    const [table, json] = await Promise.all([type('definitions'), type('definitions -o json')]);
    expect(table.stdout).toMatch(/^Lock +jobs-store +ttl=30s maxHold=1h minInterval=150m$/m);
    expect(table.stdout).toMatch(/^Counter +seats +type=Quota limit=5 [^]*overrides.acme=50$/m);
    expect(JSON.parse(json.stdout).slice(2)).toMatchObject([
      { kind: 'Lock', name: 'orders', spec: { ttl: '30s', permits: 1 } },
      { kind: 'Counter', name: 'seats', spec: { limit: 5, overrides: { acme: 50 } } },
      { name: 'tomorrow', problem: expect.stringContaining('format 99') },
    ]);
  });

  test.concurrent('closed and unclean keys are listed in 80 columns, and reopened', async () => {
    const { locks } = f.tallylock;
    await f.tallylock.withLock(jobs, 'done', () => {});
    await f.tallylock.withLock(jobs, 'idle', () => {});
    await locks.reopen(jobs, 'idle');
    await locks.revoke({ owner: (await locks.acquire(jobs, 'revoked')).owner });
    await locks.reopen(jobs, 'revoked');
    const { owner, fencingToken } = await f.tallylock.lock(jobs, 'running');

    const [list, show] = await Promise.all([
      type(`locks list ${jobs}`),
      type(`locks show ${jobs} running`),
    ]);
    const states = [...list.stdout.matchAll(/^jobs-\w+ +(\w+) +(.+?) {2}/gm)];
    expect(states.map(([, key, state]) => `${key}: ${state}`)).toEqual([
      expect.stringMatching(/^done: closed 2h\d+m$/),
      'revoked: free, unclean',
      'running: held',
    ]);
    for (const { stdout } of [list, show]) {
      expect(stdout).not.toMatch(/.{81}/);
      expect(stdout).toMatch(new RegExp(`${owner}[^]*${fencingToken}`));
    }

    const reopen = `locks reopen ${jobs} done`;
    expect(await type(reopen)).toMatchObject({ code: 0, stdout: 'The key is open again.\n' });
    expect(await type(reopen)).toMatchObject({ code: 0, stdout: 'The key was not closed.\n' });
    expect(await f.tallylock.tryLock(jobs, 'done')).toBeDefined();
  });

  test.concurrent('a revoke reaches the holder and a watch', async () => {
    const hold = await f.tallylock.lock('orders', source);
    const watch = startCli(words(`locks watch orders ${source}`), await options());
    try {
      await eventually(() => watch.stdout.includes('held by'), { timeoutMs: 50_000 });
      const revoke = await type(`locks revoke orders ${source} --token ${hold.fencingToken}`);
      expect(revoke).toMatchObject({ code: 0, stderr: '' });
      await aborted(hold.signal);
      expect(hold.loss).toMatchObject({ reason: 'revoked' });
      await eventually(() => expect(watch.stdout).toMatch(/ free\n$/));
    } finally {
      await watch.stop();
    }
  });
});

test.concurrent('a flag that another one overrules draws a warning', async () => {
  const args = ['counters', 'get', 'seats', 'k', '--store', 'test', '--address', f.sidecar.address];
  expect(await runCli(args, { env: f.stack.env })).toMatchObject({
    code: 0,
    stderr: 'tallylock: warning: --store uses no sidecar, so --address has no effect\n',
  });
});

test.concurrent('dlq says that the embedded store has no queues', async () => {
  const env = { ...f.stack.env, AWS_ENDPOINT_URL: f.stack.aws.endpoint };
  expect(await runCli(['dlq', 'list'], { env })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^error: the embedded store has no queues: .*\n$/),
  });
});

test('a guessed command is answered with those that there are', async () => {
  expect(await runCli(['locks', 'unlock', 'jobs', 'export'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('commands: list, show, watch, reopen, revoke;'),
  });
});
