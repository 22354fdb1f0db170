import { expect, test } from '@jest/globals';
import { aborted, useSidecar } from '../client/fixture.ts';
import { eventually } from '../rig/eventually.ts';
import { freePort } from '../rig/ports.ts';
import { runCli, startCli } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';

const f = useSidecar(['orders', 'listed', 'idle'].map((name) => manifest('Lock', name)));

const locks = (...args: string[]) =>
  runCli(['locks', ...args], { env: { TALLYLOCK_ADDRESS: f.sidecar.address, COLUMNS: '200' } });

const columns = (text: string) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => line.split(/ {2,}/));

const AGE = expect.stringMatching(/^\d+(ms|s|m(\d+s)?)$/);

test.concurrent(
  'list and show give holders, pods, depth, age, waiters and expired holds',
  async () => {
    const key = 'a\u001b[2J\n';
    const stale = await f.tallylock.locks.acquire('listed', 'stale', {
      owner: 'gone',
      ttlMs: 1_500,
    });
    const outer = await f.tallylock.lock('listed', key, { owner: 'first' });
    const inner = await f.tallylock.lock('listed', key, { owner: 'first' });
    const waiter = f.tallylock.withLock('listed', key, () => {}, {
      owner: 'second',
      waitMs: 60_000,
    });
    await f.untilCount('waiters', 1, 'listed', key);
    await eventually(
      async () => (await f.tallylock.locks.inspect('listed', 'stale')).holders[0].expired,
    );

    const [table, json, shown] = await Promise.all([
      locks('list', 'listed'),
      locks('list', 'listed', '-o', 'json'),
      locks('show', 'listed', key),
    ]);
    const first = ['first', 'exclusive', String(outer.fencingToken), AGE, AGE, '2', 'sidecar-1'];
    const gone = [
      'gone',
      'exclusive',
      String(stale.fencingToken),
      AGE,
      'expired',
      '1',
      'sidecar-1',
    ];
    expect(columns(table.stdout)).toEqual([
      'LOCK,KEY,STATE,WAITERS,OWNER,MODE,TOKEN,AGE,VALID FOR,DEPTH,PODS'.split(','),
      ['listed', 'a\\u001b[2J\\u000a', 'held', '1', ...first],
      ['listed', 'stale', 'free', '0', ...gone],
    ]);
    expect(JSON.parse(json.stdout)).toMatchObject([
      { key, holders: [{ owner: 'first', depth: 2 }], waiters: [{ owner: 'second' }] },
      { key: 'stale', holders: [{ expired: true }] },
    ]);
    expect(columns(shown.stdout)).toEqual(
      expect.arrayContaining([
        ['State:', 'held'],
        [...first, 'attached'],
        ['second', 'exclusive', 'sidecar-1', '0', AGE],
      ]),
    );
    await Promise.all([inner.release(), outer.release(), waiter]);
  },
);

test.concurrent('an empty list says so', async () => {
  expect(await locks('list', 'idle')).toMatchObject({
    code: 0,
    stdout: 'No key is held or waited for.\n',
  });
});

test.concurrent('watch prints a line for each change', async () => {
  const args = ['locks', 'watch', 'orders', 'watched', '--address', f.sidecar.address];
  const [table, json] = [startCli(args), startCli([...args, '-o', 'json'])];
  const untilLines = (count: number) =>
    eventually(() => [table, json].every(({ stdout }) => stdout.split('\n').length > count));
  try {
    await untilLines(1);
    const hold = await f.tallylock.lock('orders', 'watched', { owner: 'web-1' });
    await untilLines(2);
    await hold.release('red\u001b[31m');
    await untilLines(3);
    expect(columns(table.stdout).map((line) => line.slice(1))).toEqual([
      ['free'],
      [`held by web-1 (exclusive, token ${hold.fencingToken})`],
      ['free', 'version 1: red\\u001b[31m'],
    ]);
    expect(json.logs().at(-1)).toMatchObject({ holders: [], value: 'red\u001b[31m' });
  } finally {
    await Promise.all([table.stop(), json.stop()]);
  }
});

test.concurrent('revoke ends the ownership with that token, and no other', async () => {
  const hold = await f.tallylock.lock('orders', 'stuck', { owner: 'victim' });
  const revoke = (token: number) =>
    locks('revoke', 'orders', 'stuck', '--token', String(token), '--reason', 'its pod hangs');
  expect(await revoke(hold.fencingToken - 1)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('nothing was revoked'),
  });
  expect(await f.tallylock.locks.check(hold.id)).toMatchObject({ held: true });

  const { stdout } = await revoke(hold.fencingToken);
  expect(columns(stdout)[1]).toEqual(['orders', 'stuck', 'victim', String(hold.fencingToken)]);
  await aborted(hold.signal);
  await eventually(() => expect(f.sidecar.stdout).toContain('its pod hangs'));
});

test.concurrent('revoke --held-by ends all that the owner holds', async () => {
  await f.tallylock.locks.acquire('orders', ['one', 'two'], { owner: 'greedy', ttlMs: 600_000 });
  const { stdout } = await locks('revoke', '--held-by', 'greedy', '-o', 'json');
  expect(
    JSON.parse(stdout)
      .map(({ key }) => key)
      .sort(),
  ).toEqual(['one', 'two']);
});

test.concurrent("revoke takes --owner too, but never a run's TALLYLOCK_OWNER", async () => {
  await f.tallylock.locks.acquire('orders', 'mine', { owner: 'me', ttlMs: 600_000 });
  const env = { TALLYLOCK_ADDRESS: f.sidecar.address, TALLYLOCK_OWNER: 'me' };
  expect(await runCli(['locks', 'revoke'], { env })).toMatchObject({ code: 2 });
  expect((await locks('revoke', '--owner', 'me')).stdout).toMatch(/^orders +mine +me /m);
});

test.concurrent.each([
  [['lsit'], 2, 'Did you mean list?'],
  [['revoke', 'orders', 'k'], 2, 'give LOCK KEY --token N'],
  [['revoke', 'orders', 'k', '--held-by', 'x'], 2, '--held-by takes no key'],
  [['show', 'order', 'k'], 1, 'Lock "order" is not declared'],
])('locks %j explains itself, without a stack trace', async (args, code, message) => {
  const exit = await locks(...args);
  expect(exit).toMatchObject({ code, stdout: '', stderr: expect.stringContaining(message) });
  expect(exit.stderr).not.toMatch(/^\s+at /m);
});

test.concurrent('without a sidecar, it says where it looked and how to start one', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  expect(await locks('list', '--address', address)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(`^error: .* at ${address}. Start one with "tallylock dev".*\n$`),
  });
});
