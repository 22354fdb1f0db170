import { CommunicationProtocolEnum, DaprClient, LogLevel } from '@dapr/dapr';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { AcquireStatus } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { get, post } from './http-calls.ts';

let stack, sidecar;
beforeAll(async () => {
  stack = await startStack({ manifests: manifest('Lock', 'orders') });
  sidecar = await stack.startSidecar();
});
afterAll(() => stack?.close());

describe.each(['http', 'grpc'])("Dapr's published SDK over %s", (protocol) => {
  let client;
  beforeAll(() => {
    client = new DaprClient({
      daprHost: '127.0.0.1',
      daprPort: String(sidecar.ports[protocol]),
      communicationProtocol: CommunicationProtocolEnum[protocol.toUpperCase()],
      logger: { level: LogLevel.Error },
    });
  });
  afterAll(() => client.stop());

  test('locks once, and tells the three outcomes of an unlock apart', async () => {
    const lock = async (owner) => (await client.lock.lock('orders', protocol, owner, 300)).success;
    const unlock = async (owner) => (await client.lock.unlock('orders', protocol, owner)).status;
    expect([await lock('ann'), await lock('ann'), await lock('bob')]).toEqual([true, false, false]);
    expect([await unlock('bob'), await unlock('ann'), await unlock('ann')]).toEqual([2, 0, 1]);
    expect(await lock('bob')).toBe(true);
  });

  test('takes the same keys as LockService', async () => {
    const key = `shared-${protocol}`;
    await client.lock.lock('orders', key, 'ann', 300);
    const reply = await sidecar.locks.acquire({ lock: 'orders', keys: [key] });
    expect(reply).toMatchObject({ status: AcquireStatus.BUSY, holders: [{ owner: 'ann' }] });
  });

  test('hears which Locks are declared', async () => {
    await expect(client.lock.lock('order', 'k', 'ann', 5)).rejects.toThrow(/declared: orders/);
  });
});

describe('on the wire', () => {
  const request = { resourceId: 'wire', lockOwner: 'ann', expiryInSeconds: 300 };
  const send = (path, body) => post(`${sidecar.httpUrl}/v1.0-alpha1/${path}`, body);

  test('a refusal and a success are written out, the status as a number', async () => {
    expect((await send('lock/orders', request)).body).toEqual({ success: true });
    expect((await send('lock/orders', request)).body).toEqual({ success: false });
    expect((await send('unlock/orders', request)).body).toEqual({ status: 0 });
  });

  test.each([
    ['lock/orders', { resourceId: '' }, 'ERR_MALFORMED_REQUEST', /resourceId/],
    ['lock/orders', { lockOwner: '' }, 'ERR_MALFORMED_REQUEST', /lockOwner/],
    ['lock/orders', { expiryInSeconds: 0 }, 'ERR_MALFORMED_REQUEST', /expiryInSeconds/],
    ['lock/%zz', {}, 'ERR_MALFORMED_REQUEST', /percent-encoding/],
    ['lock/order', {}, 'ERR_LOCK_STORE_NOT_FOUND', /declared: orders/],
    ['unlock/orders', { lockOwner: '' }, 'ERR_MALFORMED_REQUEST', /lockOwner/],
    ['unlock/order', {}, 'ERR_LOCK_STORE_NOT_FOUND', /declared: orders/],
  ])('%s with %j is %s', async (path, change, errorCode, message) => {
    expect(await send(path, { ...request, ...change })).toMatchObject({
      status: 400,
      body: { errorCode, message: expect.stringMatching(message) },
    });
  });

  test("the probe of Python's SDK is answered", async () => {
    expect((await get(`${sidecar.httpUrl}/v1.0/healthz/outbound`)).status).toBe(204);
  });
});
