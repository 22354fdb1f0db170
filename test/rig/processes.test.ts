// If a preload silently did nothing, the tests that rely on it would pass for the wrong reason.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';

import { expect, test } from '@jest/globals';

import { eventually } from './eventually.ts';
import { startNode, whenReady } from './processes.ts';

test('a shifted wall clock shows in every way of reading it', async () => {
  const script = `console.log(JSON.stringify([Date.now(), +new Date(), Date.parse(Date()),
    performance.timeOrigin + performance.now(), +new Date(5)]))`;
  const before = Date.now();
  const { stdout } = await startNode(['-e', script], { clockShiftMs: -3_600_000 }).exited;
  const readings: number[] = JSON.parse(stdout);
  expect(readings.pop()).toBe(5);
  expect(readings.map((ms) => Math.round((ms - before) / 600_000))).toEqual([-6, -6, -6, -6]);
});

test.each([
  [false, ['out', 'in']],
  [true, []],
])('with loseDatagrams %s, %j get through', async (loseDatagrams, expected) => {
  const seen: string[] = [];
  const socket = createSocket('udp4').on('message', (message) => seen.push(`${message}`));
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  const script = `
    const socket = require('node:dgram').createSocket('udp4');
    socket.on('message', (message) => process.stderr.write(message));
    socket.bind(0, '127.0.0.1', () => socket.send('out', ${socket.address().port}, '127.0.0.1', () =>
      console.log(JSON.stringify({ msg: 'ready', ports: { peer: socket.address().port } }))));
    process.stdin.on('data', () => setTimeout(() => process.exit(), 100));`;
  const server = await whenReady(startNode(['-e', script], { loseDatagrams }));
  await new Promise((sent) => socket.send('in', server.ports.peer, '127.0.0.1', sent));
  server.child.stdin.write('end');
  const { stderr } = await server.exited;
  socket.close();
  expect([...seen, ...(stderr ? [stderr] : [])]).toEqual(expected);
});

test('a frozen process can be stopped, and its end is reported', async () => {
  const script = `console.log('{"msg":"ready"}'); setInterval(() => {}, 1000)`;
  const server = await whenReady(startNode(['-e', script]));
  server.signal('SIGSTOP');
  expect(await server.stop()).toEqual({
    code: null,
    signal: 'SIGTERM',
    stdout: '{"msg":"ready"}\n',
    stderr: '',
  });
});

test('a server that ends before it is ready fails with its output', async () => {
  const failing = startNode(['-e', 'console.error("no store"); process.exitCode = 3']);
  await expect(whenReady(failing)).rejects.toThrow(/exit code 3\):\nno store/);
});

test('eventually gives up with the last failure', async () => {
  const options = { timeoutMs: 20, intervalMs: 1 };
  await expect(eventually(() => false, options)).rejects.toThrow('still false');
  await expect(eventually(() => Promise.reject(new Error('no')), options)).rejects.toThrow('no');
});
