// The clients, on the sidecar of version 0.1.0, which ignores the fields that it does not know.
import { afterAll, beforeAll, expect } from '@jest/globals';
import { FREE_PORTS } from '../released/mixed-store.ts';
import { RELEASED } from '../released/versions.ts';
import { startNode, whenReady, type Server } from '../rig/processes.ts';
import { STEADY, useClients } from './fixture.ts';

const sdk = useClients();
const { eachClient } = sdk;
const old = { address: '' };
let sidecar: Server;

beforeAll(async () => {
  const args = [RELEASED.cli, 'sidecar', ...FREE_PORTS, ...STEADY];
  sidecar = await whenReady(startNode(args, { env: sdk.stack.env }));
  old.address = `127.0.0.1:${sidecar.ports.grpc}`;
});

afterAll(() => sidecar.stop('SIGKILL'));

eachClient('locks, and says which options the sidecar is too old for', async (each) => {
  const { driver, key, order } = each;
  const task = await driver.task(old);
  const tooOld = (option: string) => ({
    error: 'unimplemented',
    address: old.address,
    message: expect.stringMatching(new RegExp(`too old for \\w*${option}`, 'i')),
  });
  expect(await task('lock', { ...order, reentrant: false })).toMatchObject(tooOld('reentrant'));
  expect(await task('reopen', { lock: 'orders', key })).toMatchObject(tooOld('reopen'));
  const seat = { counter: 'seats', key, id: 'ann' };
  expect(await task('confirm', { ...seat, amount: 2 })).toMatchObject(tooOld('amount'));
  expect(await task('get', { ...seat, at: '2026-01-01T00:00:00+00:00' })).toMatchObject(
    tooOld('at'),
  );

  await task('lock', order);
  expect(await task('publish', { value: 'here' })).toMatchObject(tooOld('publish'));
  await task('setValue', { value: 'paid' });
  expect(await task('leave')).toEqual({});

  expect(await task('lock', order)).toMatchObject({ value: 'paid' });
  await task('setClosedFor', { ms: 1000 });
  expect(await task('leave')).toMatchObject(tooOld('closed_?for'));
  expect((await sdk.state(key)).holders).toEqual([]);
});

eachClient("leaves another call's quota alone when a duplicate fails", async ({ driver, key }) => {
  const seat = { counter: 'seats', key, id: 'ann' };
  const [one, other] = [await driver.task(old), await driver.task(old)];
  await one('quota', seat);
  await other('quota', seat);
  await other('leave', { fail: true });
  expect(await other('entries', seat)).toEqual({ ids: ['ann'] });
  expect(await one('leave')).toEqual({});
});
