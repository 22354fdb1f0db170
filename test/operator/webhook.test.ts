import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { request } from 'node:https';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { issue } from '../../operator/webhook/self-signed.ts';
import { createWebhookServer } from '../../operator/webhook/server.ts';
import { SILENT } from '../../store/node-runtime.ts';

const HOST = 'tallylock.system.svc';
const ADDRESS = { name: 'TALLYLOCK_ADDRESS', value: '127.0.0.1:7420' };
const template = {
  image: 'tallylock:1',
  resources: { limits: { memory: '256Mi' } },
  env: { AWS_REGION: 'eu-west-1', TALLYLOCK_STORE: 'overridden' },
};
const findStore = (namespace: string, ref = 'default') => `${namespace}-${ref}`;
const injector = { template, findStore, findPending: () => [], findLimits: () => [] };
const server = createWebhookServer(SILENT, injector, () => {});
let ca: string;

beforeAll(async () => {
  const pair = await issue(HOST, new Date(Date.now() - 60_000), new Date(Date.now() + 3_600_000));
  ca = pair.cert;
  server.setSecureContext(pair);
  await once(server.listen(0, '127.0.0.1'), 'listening');
});

afterAll(() => void server.close());

async function post(body: string, path = '/inject?timeout=10s') {
  const { port } = server.address() as AddressInfo;
  const options = { host: '127.0.0.1', port, path, method: 'POST', ca, servername: HOST };
  const sent = request({ ...options, agent: false }).end(body);
  const [reply] = (await once(sent, 'response')) as [IncomingMessage];
  return { status: reply.statusCode, body: JSON.parse(await text(reply)) };
}

const podWith = (spec: object, metadata: object = {}) => ({
  metadata: { labels: { 'tallylock.dev/inject': 'true' }, ...metadata },
  spec: { containers: [{ name: 'app' }], ...spec },
});

async function review(object: object) {
  const asked = { request: { uid: 'u1', namespace: 'shop', operation: 'CREATE', object } };
  const { response } = (await post(JSON.stringify(asked))).body;
  expect(response.uid).toBe('u1');
  const patch = JSON.parse(Buffer.from(response.patch ?? 'W10=', 'base64').toString());
  const pod = JSON.parse(JSON.stringify(object));
  for (const { op, path, value } of patch) {
    const steps = path.split('/').slice(1);
    const last = steps.pop();
    const parent = steps.reduce((at: typeof pod, step: string) => at[step], pod);
    // An `add` at a field that exists would replace it.
    expect([op, Array.isArray(parent) || !(last in parent)]).toEqual(['add', true]);
    if (Array.isArray(parent)) parent.splice(Number(last), 0, value);
    else parent[last] = value;
  }
  return { ...response, patch, pod, sidecar: pod.spec.initContainers?.[0] };
}

test('the sidecar is native and first, so it outlives an app that is draining', async () => {
  const initContainers = [{ name: 'proxy', restartPolicy: 'Always' }, { name: 'migrate' }];
  const annotations = { 'tallylock.dev/store': 'billing' };
  const { pod, sidecar } = await review(podWith({ initContainers }, { annotations }));
  expect(sidecar).toMatchObject({
    name: 'tallylock',
    image: 'tallylock:1',
    args: ['sidecar'],
    restartPolicy: 'Always',
    resources: template.resources,
    startupProbe: { httpGet: { path: '/healthz', port: 7422 } },
    securityContext: { runAsNonRoot: true, readOnlyRootFilesystem: true },
    env: [
      { name: 'TALLYLOCK_STORE', value: 'shop-billing' },
      { name: 'TALLYLOCK_POD_IP', valueFrom: { fieldRef: { fieldPath: 'status.podIP' } } },
      { name: 'TALLYLOCK_POD_NAME', valueFrom: { fieldRef: { fieldPath: 'metadata.name' } } },
      { name: 'AWS_REGION', value: 'eu-west-1' },
      { name: 'TALLYLOCK_MAX_STREAMS', value: '4787' },
    ],
  });
  expect(pod.spec.initContainers.slice(1)).toEqual(
    initContainers.map((container) => ({ ...container, env: [ADDRESS] })),
  );
});

test('fields that this release does not know survive, and so does a chosen address', async () => {
  const own = { name: 'own', env: [{ name: 'TALLYLOCK_ADDRESS', value: 'unix:/run/t' }] };
  const containers = [{ name: 'app', future: { a: [1] }, env: [{ name: 'A', future: 2 }] }, own];
  const { pod } = await review(podWith({ containers, future: 'kept' }));
  expect(pod.spec).toEqual({
    future: 'kept',
    initContainers: [expect.anything()],
    containers: [
      { name: 'app', future: { a: [1] }, env: [ADDRESS, { name: 'A', future: 2 }] },
      own,
    ],
  });
});

test('a second review adds only the address, to a container that came since', async () => {
  const { pod } = await review(podWith({}));
  expect((await review(pod)).patch).toEqual([]);
  pod.spec.containers.push({ name: 'late' });
  expect((await review(pod)).patch).toEqual([
    { op: 'add', path: '/spec/containers/1/env', value: [ADDRESS] },
  ]);
});

test.each([
  ['a role for its service account', 'AWS_ROLE_ARN', 'AWS_WEB_IDENTITY_TOKEN_FILE'],
  ['Pod Identity', 'AWS_CONTAINER_CREDENTIALS_FULL_URI', 'AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE'],
])('when EKS gave the app %s first, the sidecar gets the same and no more', async (_, id, file) => {
  const identity = [
    { name: id, value: 'from-eks' },
    { name: file, value: '/var/run/secrets/eks/token' },
  ];
  const token = { name: 'token', mountPath: '/var/run/secrets/eks', readOnly: true };
  const app = {
    name: 'app',
    env: [
      { name: 'PASSWORD', value: 'x' },
      { name: 'AWS_REGION', value: 'us-west-2' },
      ...identity,
    ],
    volumeMounts: [
      { name: 'near', mountPath: '/var/run/secrets/ek' },
      { name: 'above', mountPath: '/var/run' },
      token,
    ],
  };
  const { sidecar } = await review(podWith({ containers: [{ name: 'skipped' }, app] }));
  expect(sidecar.env.slice(3, -1)).toEqual([
    { name: 'AWS_REGION', value: 'eu-west-1' },
    ...identity,
  ]);
  expect(sidecar.volumeMounts).toEqual([token]);
});

test('in a pod that runs as root, the sidecar still does not', async () => {
  const { sidecar } = await review(podWith({ securityContext: { runAsUser: 0 } }));
  expect(sidecar.securityContext.runAsUser).toBeGreaterThan(0);
});

test('a pod without the label is left alone', async () => {
  const labels = { 'tallylock.dev/inject': 'false' };
  expect(await review(podWith({}, { labels }))).toMatchObject({ allowed: true, patch: [] });
});

test.each([
  [{ hostNetwork: true }, /hostNetwork/],
  [{ containers: [{ name: 'tallylock' }] }, /container named "tallylock"; rename it/],
])('a pod with %j is refused with the reason', async (spec, reason) => {
  const { allowed, status } = await review(podWith(spec));
  expect([allowed, status.message]).toEqual([false, expect.stringMatching(reason)]);
});

const onNodes = (nodeSelectorTerms: unknown) => ({
  affinity: {
    nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms } },
  },
});
const os = (operator: string, ...values: string[]) => ({
  matchExpressions: [{ key: 'kubernetes.io/os', operator, values }],
});

test.each([
  [[os('In', 'windows')], false],
  [[os('NotIn', 'linux')], false],
  [[os('In', 'windows', 'linux')], true],
  [[os('NotIn', 'windows')], true],
  [[os('In', 'windows'), os('In', 'linux')], true],
  // The API server refuses these afterwards, and names the field.
  [[], true],
  [null, true],
])('a pod for the nodes %j is allowed: %s', async (terms, allowed) => {
  const response = await review(podWith(onNodes(terms)));
  expect([response.allowed, response.status?.message]).toEqual([
    allowed,
    allowed ? undefined : expect.stringContaining('for Windows'),
  ]);
});

test('what is not a review is refused, and the server goes on', async () => {
  for (const body of ['', 'null', '{"request":{}}', `"${'x'.repeat(5 << 20)}"`]) {
    expect((await post(body)).status).toBe(400);
  }
  expect((await post('{}', '/other')).status).toBe(404);
  expect((await review(podWith({}))).allowed).toBe(true);
});
