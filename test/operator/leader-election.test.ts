import { expect, jest, test } from '@jest/globals';
import type { Kube } from '../../operator/kube.ts';
import { campaign } from '../../operator/leader-election.ts';
import { memoryKube } from './memory-kube.ts';
import { pass, virtualRuntime } from './virtual-time.ts';

const LEASE = '/apis/coordination.k8s.io/v1/namespaces/system/leases/tallylock';

function cluster() {
  const runtime = virtualRuntime();
  const server = memoryKube();
  const history: string[] = [];
  function replica(identity: string) {
    const stop = new AbortController();
    const link = { before: async () => {}, after: async () => {} };
    const kube: Kube = {
      ...server.kube,
      async request<T>(...args: Parameters<Kube['request']>) {
        await link.before();
        const reply = await server.kube.request<T>(...args);
        if (args[0] !== 'GET') await link.after();
        return reply;
      },
    };
    const lead = (term: AbortSignal) => {
      history.push(`${identity} leads`);
      term.addEventListener('abort', () => history.push(`${identity} stops`));
    };
    const election = { runtime, kube, namespace: 'system', name: 'tallylock', identity, lead };
    void campaign({ ...election, leaseMs: 15_000 }, stop.signal);
    return { stop, link };
  }
  return { ...server, history, replica };
}

test('of two that start together one leads, for as long as it renews', async () => {
  const { replica, history, objects } = cluster();
  replica('a');
  replica('b');
  await pass(60_000);
  // The wall clock has no say.
  jest.setSystemTime(Date.now() + 86_400_000);
  await pass(60_000);
  expect(history).toEqual(['a leads']);
  expect(objects.get(LEASE).spec.renewTime).toMatch(/\.\d{6}Z$/);
});

test.each([
  ['fail', () => Promise.reject(new Error('refused'))],
  ['hang', () => new Promise<void>(() => {})],
])('a leader whose requests %s stops before the other starts', async (_, fault) => {
  const { replica, history } = cluster();
  const a = replica('a');
  replica('b');
  await pass(5_000);
  a.link.before = fault;
  await pass(10_000);
  expect(history).toEqual(['a leads', 'a stops']);
  await pass(10_000);
  expect(history).toEqual(['a leads', 'a stops', 'b leads']);
});

test('a claim whose reply comes too late starts no term', async () => {
  const { replica, history } = cluster();
  replica('a').link.after = () => new Promise((resolve) => setTimeout(resolve, 30_000));
  await pass(1);
  replica('b');
  await pass(90_000);
  expect(history).toEqual(['b leads']);
});

test('a lone replica leads again after an outage of the API server', async () => {
  const { replica, history } = cluster();
  const { link } = replica('a');
  await pass(1_000);
  link.before = () => Promise.reject(new Error('refused'));
  await pass(60_000);
  link.before = async () => {};
  await pass(3_000);
  expect(history).toEqual(['a leads', 'a stops', 'a leads']);
});

test('a leader that is stopped hands over without waiting out the Lease', async () => {
  const { replica, history } = cluster();
  const a = replica('a');
  replica('b');
  await pass(5_000);
  a.stop.abort();
  await pass(3_000);
  expect(history).toEqual(['a leads', 'a stops', 'b leads']);
});
