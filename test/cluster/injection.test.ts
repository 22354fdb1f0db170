// The webhook behind a real API server, in an installation that has only locks.
import { setTimeout as delay } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { issue } from '../../operator/webhook/self-signed.ts';
import { eventually } from '../rig/eventually.ts';
import {
  install,
  labelledPod,
  resource,
  SETUP_MS,
  SYSTEM,
  type Installation,
} from './harness/installation.ts';

const DAY_MS = 86_400_000;

let site: Installation;
let operator: Awaited<ReturnType<Installation['startOperator']>>;

beforeAll(async () => {
  site = await install({}, { DeployFunctions: 'false' });
  operator = await site.startOperator('operator');
  await site.kube.createNamespace('shop');
}, SETUP_MS);

afterAll(() => site?.close());

const admitted = (pod: object = labelledPod('shop/web')) => site.createPod(pod, '--dry-run=server');

test('a pod that comes before the first Lock is refused until its Store is there', async () => {
  await eventually(() => expect(admitted()).rejects.toThrow(/shop has no default Store yet/));
  await site.kube.apply(resource('Lock', 'shop/orders'), resource('Counter', 'shop/projects'));
  const { storeName } = await site.reaches('Lock', 'shop/orders');
  expect((await admitted()).spec.initContainers[0].env[0].value).toBe(storeName);
});

test('locks need neither Lambda nor SQS, and a Quota says what it lacks', async () => {
  await site.reaches('Store', 'shop/default');
  const { message } = await site.reaches('Counter', 'shop/projects', 'NoFunctions');
  expect(message).toContain('--count-function');
  expect(site.proxy.calls.filter(({ action }) => !action.startsWith('dynamodb:'))).toEqual([]);
});

test('nothing else in the pod changes, and a second admission adds nothing', async () => {
  const pod = labelledPod('shop/job', {
    restartPolicy: 'Never',
    automountServiceAccountToken: false,
    hostUsers: false,
    schedulingGates: [{ name: 'example.com/quota' }],
    initContainers: [{ name: 'migrate', image: 'shop:1', env: [{ name: 'A', value: '1' }] }],
  });
  const plain = await admitted({ ...pod, metadata: { ...pod.metadata, labels: {} } });
  const { spec } = await admitted(pod);
  const address = { name: 'TALLYLOCK_ADDRESS', value: '127.0.0.1:7420' };
  expect(spec).toEqual({
    ...plain.spec,
    containers: [{ ...plain.spec.containers[0], env: [address] }],
    initContainers: [
      expect.objectContaining({ name: 'tallylock', restartPolicy: 'Always' }),
      { ...plain.spec.initContainers[0], env: [address, { name: 'A', value: '1' }] },
    ],
  });
  expect((await admitted({ ...pod, spec })).spec).toEqual(spec);
});

test('a pod that names a missing Store is refused with the reason', async () => {
  const pod = labelledPod('shop/web', {}, { 'tallylock.dev/store': 'nowhere' });
  await expect(admitted(pod)).rejects.toThrow(/names "nowhere", and namespace shop has no such/);
});

test('an ageing certificate is replaced, and pods are admitted all the while', async () => {
  const path = `/api/v1/namespaces/${SYSTEM}/secrets/tallylock-webhook`;
  const { data } = await site.kube.read(path);
  const base64 = (text: string) => Buffer.from(text).toString('base64');
  const served = () => operator.metric('certificate_expiry_seconds');
  const store = (fields: object) =>
    site.kube.kubectl([
      'patch',
      'secret/tallylock-webhook',
      '-n',
      SYSTEM,
      '-p',
      JSON.stringify({ data: fields }),
    ]);
  const [from, to] = [new Date(Date.now() - 300 * DAY_MS), new Date(Date.now() + 65 * DAY_MS)];
  const original = await served();
  const ageing = await issue(`tallylock.${SYSTEM}.svc`, from, to);
  await store({
    'tls.crt': base64(ageing.cert),
    'tls.key': base64(ageing.key),
    'ca.crt': base64(ageing.cert + Buffer.from(data['ca.crt'], 'base64')),
  });

  let renewed = false;
  for (let pods = 0; pods < 200 && !renewed; pods++) {
    renewed = (await served()) > original;
    await admitted();
    await delay(250);
  }
  expect(renewed).toBe(true);
  expect((await site.kube.read(path)).data['tls.crt']).not.toBe(base64(ageing.cert));
}, 120_000);

test('trust that was wiped from the webhook comes back', async () => {
  const wipe = [{ op: 'remove', path: '/webhooks/0/clientConfig/caBundle' }];
  const configuration = 'mutatingwebhookconfiguration/tallylock';
  await site.kube.kubectl(['patch', configuration, '--type=json', '-p', JSON.stringify(wipe)]);
  await eventually(
    async () => (await site.kube.kubectl(['get', configuration, '-ojsonpath={..caBundle}'])) !== '',
    { intervalMs: 500 },
  );
  expect((await eventually(() => admitted())).spec.initContainers).toHaveLength(1);
});
