import { constants, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect, test } from '@jest/globals';
import { useSidecar } from '../client/fixture.ts';
import { eventually } from '../rig/eventually.ts';
import { freePort } from '../rig/ports.ts';
import { CLI, startCli, type Running } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';

const f = useSidecar([
  manifest('Lock', 'orders'),
  manifest('Lock', 'hourly', { minInterval: '1h' }),
  manifest('Lock', 'brief', { ttl: '1s', maxHold: '4s' }),
]);

const NESTED = `"${process.execPath}" "${CLI}" run`;

/**
 * Bounded, in case the code under test fails to stop it. The shell itself counts: a signal to the
 * group would kill a `seq`, and so end the loop.
 */
const IDLE = 'i=0; while [ $((i += 1)) -le 600 ]; do sleep 0.1; done';

/**
 * Notes SIGTERM and carries on. It has a child that ignores SIGTERM from birth, so both withstand
 * it by the time it prints their process ids.
 */
const STUBBORN = `trap '' TERM; (${IDLE}) & trap 'echo term' TERM; echo "ready $$ $!"; ${IDLE}`;

function start(args: string[], ...command: string[]): Running {
  const env = { TALLYLOCK_ADDRESS: f.sidecar.address };
  return startCli(['run', ...args, '--', ...command], { env });
}

const run = (args: string[], ...command: string[]) => start(args, ...command).exited;

async function ready(running: Running): Promise<string[]> {
  await eventually(() => expect(running.stdout).toMatch(/ready.*\n/));
  return running.stdout.match(/\d+/g) ?? [];
}

/** A killed orphan stays in the process table wherever nothing reaps it. */
function isRunning(pid: string): boolean {
  try {
    return !/\) Z/.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

test('passes input, arguments and the exit code through, and releases', async () => {
  const running = start(
    ['orders', 'plain'],
    'sh',
    '-c',
    'cat; echo "$@"; exit 7',
    'sh',
    '$HOME',
    '--skip',
  );
  running.child.stdin.end('input\n');
  expect(await running.exited).toMatchObject({
    code: 7,
    stdout: 'input\n$HOME --skip\n',
    stderr: '',
  });
  expect(await f.tallylock.locks.inspect('orders', 'plain')).toMatchObject({ holders: [] });
});

test('a nested run re-enters with the same token, unless it names another owner', async () => {
  const show = 'echo $TALLYLOCK_OWNER $TALLYLOCK_FENCING_TOKEN';
  const script = `${show}; ${NESTED} orders nest -- sh -c '${show}'; ${NESTED} orders nest --owner other --skip -- true`;
  const { code, stdout } = await run(['orders', 'nest'], 'sh', '-c', script);
  expect(stdout).toMatch(/^(\w+ \d+\n)\1$/);
  expect(code).toBe(75);
});

test('waits for a busy key, or gives up with a code of its own', async () => {
  const hold = await f.tallylock.lock('orders', 'busy', { owner: 'first' });
  const waiting = run(['orders', 'busy'], 'echo', 'ran');
  await f.untilCount('waiters', 1, 'orders', 'busy');
  const gaveUp = await Promise.all([
    run(['orders', 'busy', '--wait', '100ms'], 'echo', 'ran'),
    run(['orders', 'busy', '--skip', '--skip-exit-code', '0'], 'echo', 'ran'),
  ]);
  const refusal = { stdout: '', stderr: expect.stringMatching(/is busy: .* by "first"/) };
  expect(gaveUp).toMatchObject([
    { code: 75, ...refusal },
    { code: 0, ...refusal },
  ]);
  await hold.release();
  const stderr = expect.stringMatching(/^tallylock: .* by "first".*; waiting\n$/);
  expect(await waiting).toMatchObject({ code: 0, stdout: 'ran\n', stderr });
});

test.concurrent('a signal takes a waiting run out of the line, and ends it', async () => {
  await f.tallylock.lock('orders', 'left');
  const waiting = start(['orders', 'left'], 'echo', 'ran');
  await f.untilCount('waiters', 1, 'orders', 'left');
  // Node's own answer to this one is to open its debugger.
  expect(await waiting.stop('SIGUSR1')).toMatchObject({ signal: 'SIGUSR1', stdout: '' });
  await f.untilCount('waiters', 0, 'orders', 'left');
});

test.concurrent('a waiting run leaves a pipe that it shares blocking', async () => {
  await f.tallylock.lock('orders', 'piped');
  const waiting = start(['orders', 'piped'], 'true');
  await f.untilCount('waiters', 1, 'orders', 'piped');
  for (const fd of [0, 1, 2]) {
    const info = readFileSync(`/proc/${waiting.child.pid}/fdinfo/${fd}`, 'utf8');
    expect(parseInt(/flags:\s*(\d+)/.exec(info)![1], 8) & constants.O_NONBLOCK).toBe(0);
  }
  await waiting.stop();
});

test.concurrent('too soon has a code of its own', async () => {
  await f.tallylock.withLock('hourly', 'report', () => {});
  expect(await run(['hourly', 'report', '--skip'], 'true')).toMatchObject({ code: 76 });
});

test.concurrent('so has a deadlock', async () => {
  const share = (owner: string) => f.tallylock.lock('orders', 'rivals', { owner, mode: 'shared' });
  const [, second] = [await share('first'), await share('second')];
  const upgrade = f.tallylock.lock('orders', 'rivals', { owner: 'first', waitMs: 60_000 });
  await f.untilCount('waiters', 1, 'orders', 'rivals');
  expect(await run(['orders', 'rivals', '--owner', 'second'], 'true')).toMatchObject({ code: 78 });
  await second.release();
  await upgrade;
});

test.concurrent('forwards signals, and holds the key until the command has ended', async () => {
  const script = `trap 'echo int' INT; echo ready; ${IDLE}`;
  const running = start(['orders', 'signals'], 'sh', '-c', script);
  await ready(running);
  running.signal('SIGTSTP');
  running.signal('SIGINT');
  await eventually(() => running.stdout.includes('int'));
  expect(await f.tallylock.tryLock('orders', 'signals')).toBeUndefined();
  running.signal('SIGTERM');
  expect(await running.exited).toMatchObject({ code: 143 });
});

test.concurrent('a revoke stops the command politely', async () => {
  const script = `trap 'echo cleaned up; exit 0' TERM; echo ready; ${IDLE}`;
  const running = start(['orders', 'revoked', '--owner', 'victim'], 'sh', '-c', script);
  await ready(running);
  await f.tallylock.locks.revoke({ owner: 'victim' });
  expect(await running.exited).toMatchObject({
    code: 77,
    stdout: 'ready\ncleaned up\n',
    stderr: expect.stringContaining('it was revoked; stopping the command'),
  });
});

async function expectStoppedBeforeNextOwner(
  running: Running,
  pids: string[],
  lock: string,
  key: string,
) {
  expect(pids).toHaveLength(2);
  expect(await f.tallylock.withLock(lock, key, () => pids.filter(isRunning))).toEqual([]);
  expect(await running.exited).toMatchObject({ code: 77, stdout: expect.stringContaining('term') });
}

test.concurrent(
  'at maxHold, a stubborn command and its child are dead before the next grant',
  async () => {
    const running = start(['brief', 'capped'], 'sh', '-c', STUBBORN);
    await expectStoppedBeforeNextOwner(running, await ready(running), 'brief', 'capped');
  },
);

test.concurrent('with a frozen sidecar, likewise', async () => {
  const sidecar = await f.stack.startSidecar({ args: ['--session-ttl', '5s'] });
  const running = start(['orders', 'frozen', '--address', sidecar.address], 'sh', '-c', STUBBORN);
  const pids = await ready(running);
  sidecar.signal('SIGSTOP');
  await expectStoppedBeforeNextOwner(running, pids, 'orders', 'frozen');
});

test.concurrent(
  'a long grace period neither stops a healthy command nor outlasts a dead sidecar',
  async () => {
    const sidecar = await f.stack.startSidecar({ args: ['--session-ttl', '5s'] });
    const args = ['orders', 'long', '--grace', '1h', '--address', sidecar.address];
    const running = start(args, 'sh', '-c', `sleep 5; ${STUBBORN}`);
    const pids = await ready(running);
    expect(running.stderr).toBe('');
    await sidecar.stop('SIGKILL');
    await expectStoppedBeforeNextOwner(running, pids, 'orders', 'long');
  },
);

test.concurrent('the command does not outlive a run that is killed', async () => {
  const running = start(['orders', 'killed'], 'sh', '-c', STUBBORN);
  const pids = await ready(running);
  // As a supervisor would do it.
  running.signal('SIGTERM');
  await eventually(() => running.stdout.includes('term'));
  expect(pids.filter(isRunning)).toHaveLength(2);
  running.signal('SIGKILL');
  await eventually(() => expect(pids.filter(isRunning)).toEqual([]));
  await f.untilCount('holders', 0, 'orders', 'killed');
});

test.concurrent('nor one that is killed as it starts, and no other command is hit', async () => {
  const bystander = start(['orders', 'bystander'], 'sh', '-c', STUBBORN);
  const spared = await ready(bystander);
  const script = `(${IDLE}) & echo "ready $$ $!"; kill -KILL $PPID; ${IDLE}`;
  for (const key of ['early-1', 'early-2', 'early-3']) {
    const pids = await ready(start(['orders', key], 'sh', '-c', script));
    expect(pids).toHaveLength(2);
    await eventually(() => expect(pids.filter(isRunning)).toEqual([]));
  }
  expect(spared.filter(isRunning)).toHaveLength(2);
  await bystander.stop('SIGKILL');
});

test.concurrent('a command that cannot start is named, and the key is released', async () => {
  expect(await run(['orders', 'absent'], 'no-such\u001bcommand')).toMatchObject({
    code: 127,
    stderr: 'tallylock: cannot run "no-such\\u001bcommand": no such command\n',
  });
  expect(await run(['orders', 'absent', '--skip'], tmpdir())).toMatchObject({ code: 126 });
});

test.concurrent('its own failures take one line, and run nothing', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const line = (pattern: string) => ({
    stdout: '',
    stderr: expect.stringMatching(`^error: ${pattern}.*\n$`),
  });
  expect(await run(['orders', 'k', '--address', address], 'echo', 'ran')).toMatchObject({
    code: 125,
    ...line(`no Tallylock sidecar answers at ${address}. Start one with "tallylock dev"`),
  });
  expect(await run(['order', 'k'], 'echo', 'ran')).toMatchObject({
    code: 125,
    ...line('Lock "order" is not declared'),
  });
  expect(await run(['orders', 'k', '--wiat', '1s'], 'echo', 'ran')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('Did you mean --wait?'),
  });
});
