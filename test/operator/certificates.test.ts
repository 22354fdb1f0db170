import { X509Certificate } from 'node:crypto';
import { expect, jest, test } from '@jest/globals';
import { CertificateKeeper } from '../../operator/webhook/certificate-keeper.ts';
import { issue, validity } from '../../operator/webhook/self-signed.ts';
import { memoryKube } from './memory-kube.ts';
import { virtualRuntime } from './virtual-time.ts';

const SECRET = '/api/v1/namespaces/system/secrets/tallylock-webhook';
const HOOK = '/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations/tallylock';
const HOST = 'tallylock.system.svc';
const DAY_MS = 86_400_000;

const base64 = (text: string) => Buffer.from(text).toString('base64');
const issueFor = (host: string) => issue(host, new Date(), new Date(Date.now() + 90 * DAY_MS));

function cluster() {
  const runtime = virtualRuntime();
  const webhook = { name: 'inject', unknownField: 1, clientConfig: { service: { port: 7443 } } };
  const server = memoryKube({ [SECRET]: {}, [HOOK]: { webhooks: [webhook] } });
  function replica(certificates: 'self' | 'external' = 'self') {
    const served: string[] = [];
    const keeper = new CertificateKeeper({
      runtime,
      kube: server.kube,
      namespace: 'system',
      installName: 'tallylock',
      certificates,
      serve: ({ cert }) => served.push(cert),
    });
    return { served, check: () => keeper.check() };
  }
  const trusted = () =>
    Buffer.from(server.objects.get(HOOK).webhooks[0].clientConfig.caBundle, 'base64').toString();
  const store = ({ cert, key }: { cert: string; key: string }) =>
    server.put(SECRET, {
      data: { 'tls.crt': base64(cert), 'tls.key': base64(key), 'ca.crt': base64(cert) },
    });
  return { ...server, replica, trusted, store, webhook };
}

test('replicas that start together agree on one certificate, and then write nothing', async () => {
  const { replica, trusted, writes, objects, webhook } = cluster();
  const [a, b] = [replica(), replica()];
  for (let round = 0; round < 3; round++) await Promise.all([a.check(), b.check()]);
  expect([a.served, b.served]).toEqual([[trusted()], [trusted()]]);
  expect(writes).toEqual([SECRET, HOOK]);
  expect(objects.get(HOOK).webhooks).toMatchObject([webhook]);
});

test('over five years, what each replica serves is always trusted and far from expiry', async () => {
  const { replica, trusted } = cluster();
  const replicas = [replica(), replica()];
  for (const { check } of replicas) await check();
  for (let month = 0; month < 60; month++) {
    jest.setSystemTime(Date.now() + 30 * DAY_MS);
    for (const { check, served } of replicas) {
      const trustedBefore = trusted();
      await check();
      expect(trustedBefore).toContain(served.at(-1));
      for (const other of replicas) expect(trusted()).toContain(other.served.at(-1));
      const { validTo } = new X509Certificate(served.at(-1)!);
      expect(Date.parse(validTo) - Date.now()).toBeGreaterThan(60 * DAY_MS);
    }
  }
  expect(replicas[0]!.served).toHaveLength(7);
  expect(trusted()).toBe(replicas[0]!.served.slice(-2).reverse().join(''));
});

test.each([
  ['expired', () => issue(HOST, new Date(0), new Date(Date.now() - DAY_MS))],
  ['for another Service', () => issueFor('other.system.svc')],
  ['damaged', async () => ({ cert: 'rubbish', key: '' })],
  ['not of its key', async () => ({ ...(await issueFor(HOST)), key: (await issueFor(HOST)).key })],
])('a stored certificate that is %s is replaced at once', async (_, make) => {
  const { replica, trusted, store, objects } = cluster();
  store(await make());
  const { check, served } = replica();
  await check();
  expect(served).toEqual([trusted()]);
  const key = Buffer.from(objects.get(SECRET).data['tls.key'], 'base64').toString();
  expect(validity({ cert: served[0]!, key }, HOST)?.to).toBeGreaterThan(Date.now() + 300 * DAY_MS);
});

test('a deleted Secret is reported with the remedy, and an empty one is filled again', async () => {
  const { replica, trusted, objects, put } = cluster();
  const { check, served } = replica();
  await check();
  objects.delete(SECRET);
  await expect(check()).rejects.toThrow('tallylock-webhook is missing; helm upgrade brings it');
  expect(served).toEqual([trusted()]);
  put(SECRET, {});
  await check();
  expect(served.slice(1)).toEqual([trusted()]);
});

test("cert-manager's renewals are picked up without a restart or a write", async () => {
  const { replica, store, writes } = cluster();
  const { check, served } = replica('external');
  await expect(check()).rejects.toThrow(`has no key and certificate for ${HOST}`);
  const pairs = [await issueFor(HOST), await issueFor(HOST)];
  for (const pair of pairs) {
    store(pair);
    await check();
  }
  expect(served).toEqual(pairs.map(({ cert }) => cert));
  expect(writes).toEqual([]);
});
