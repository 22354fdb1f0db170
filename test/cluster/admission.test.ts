// Holds and resources, as a real API server admits them after its own validation, LimitRanges and
// quotas.
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { refusal } from './harness/aws-proxy.ts';
import {
  install,
  labelledPod,
  resource,
  SETUP_MS,
  type Installation,
} from './harness/installation.ts';

const LIMIT_RANGES = {
  small: { type: 'Container', max: { memory: '256Mi' } },
  strict: { type: 'Container', min: { cpu: '100m' }, maxLimitRequestRatio: { memory: '2' } },
  tiny: { type: 'Container', max: { memory: '64Mi' } },
  summed: { type: 'Pod', max: { memory: '400Mi' } },
};
const NAMESPACES = ['shop', 'metered', ...Object.keys(LIMIT_RANGES)];

let site: Installation;

beforeAll(async () => {
  site = await install({ 'webhook.failurePolicy': 'Ignore' }, { DeployFunctions: 'false' });
  await Promise.all(NAMESPACES.map((name) => site.kube.createNamespace(name)));
  const core = (kind: string, key: string, spec: object) => ({
    ...resource(kind, key, spec),
    apiVersion: 'v1',
  });
  const hard = { 'limits.cpu': '1' };
  await site.kube.apply(
    ...NAMESPACES.map((name) => resource('Lock', `${name}/jobs`)),
    resource('Lock', 'shop/brief', { maxHold: '1m' }),
    resource('Store', 'shop/billing'),
    resource('Lock', 'shop/invoices', { storeRef: 'billing' }),
    core('ResourceQuota', 'metered/cpu', { hard }),
    ...Object.entries(LIMIT_RANGES).map(([name, limit]) =>
      core('LimitRange', `${name}/range`, { limits: [limit] }),
    ),
  );
  // No controller runs to fill this in.
  const status = JSON.stringify({ status: { hard, used: { 'limits.cpu': '0' } } });
  await site.kube.kubectl([
    'patch',
    'quota/cpu',
    '-nmetered',
    '--subresource=status',
    '-p',
    status,
  ]);
}, SETUP_MS);

afterAll(() => site?.close());

const app = (more: object = {}) => ({ name: 'app', image: 'shop:1', ...more });
const native = (name: string) => app({ name, restartPolicy: 'Always' });
const admit = (pod: object) => site.kube.dryRun(pod);
const sidecarOf = (pod) => pod.spec.initContainers.find(({ name }) => name === 'tallylock');
const variablesOf = ({ env }) =>
  Object.fromEntries(env.map((it) => [it.name, it.value ?? it.valueFrom.fieldRef.fieldPath]));

function holding(hold: string, spec: object = {}, metadata: object = {}) {
  const pod = labelledPod('shop/job', { restartPolicy: 'Never', ...spec });
  const annotations = { 'tallylock.dev/hold': hold, ...metadata.annotations };
  return { ...pod, metadata: { ...pod.metadata, labels: {}, ...metadata, annotations } };
}

function sized(namespace: string, resources: object, wishes: object = {}, spec: object = {}) {
  const annotations = Object.entries(wishes).map(([name, it]) => [`tallylock.dev/${name}`, it]);
  const containers = [app({ resources })];
  return labelledPod(`${namespace}/web`, { containers, ...spec }, Object.fromEntries(annotations));
}

test('without an operator a hold is refused, even where other pods go without a sidecar', async () => {
  await expect(admit(holding('jobs/nightly'))).rejects.toThrow('hold.tallylock.dev');
  expect((await admit(labelledPod('shop/web'))).spec.initContainers).toBeUndefined();
});

describe('with an operator', () => {
  beforeAll(async () => {
    await site.startOperator('operator');
    for (const name of NAMESPACES) await site.reaches('Lock', `${name}/jobs`);
    for (const name of ['brief', 'invoices']) await site.reaches('Lock', `shop/${name}`);
    await eventually(() => admit(holding('jobs/nightly')));
  }, SETUP_MS);

  test('the annotation alone brings the sidecar, the probes and the owner', async () => {
    const pod = await admit(holding('jobs/a/$(HOME)'));
    expect(pod.metadata.labels).toEqual({ 'tallylock.dev/inject': 'true' });
    expect(sidecarOf(pod).startupProbe.httpGet.path).toBe('/startupz');
    expect(variablesOf(sidecarOf(pod))).toMatchObject({
      TALLYLOCK_POD_HOLD: 'jobs/a/$$(HOME)',
      TALLYLOCK_POD_OWNER: 'metadata.uid',
      TALLYLOCK_SESSION_TTL: '120s',
    });
    expect(variablesOf(pod.spec.containers[0]).TALLYLOCK_OWNER).toBe('metadata.uid');
    expect(pod.spec.containers[0].livenessProbe).toMatchObject({
      httpGet: { path: '/holdz', port: 7422 },
      terminationGracePeriodSeconds: 5,
    });
    expect((await admit(holding('jobs/a/$(HOME)', pod.spec))).spec).toEqual(pod.spec);
  });

  test('a container that is added later is guarded too, and lengthens the hold', async () => {
    const { spec } = await admit(holding('jobs/nightly'));
    const containers = [...spec.containers, app({ name: 'agent' })];
    const pod = await admit(holding('jobs/nightly', { ...spec, containers }));
    expect(pod.spec.containers[1].livenessProbe).toEqual(spec.containers[0].livenessProbe);
    expect(variablesOf(sidecarOf(pod)).TALLYLOCK_SESSION_TTL).toBe('134s');
  });

  test("the hold outlasts the pod's grace period, which the kubelet prefers to the probe's", async () => {
    const pod = await admit(holding('jobs/nightly', { terminationGracePeriodSeconds: 300 }));
    expect(variablesOf(sidecarOf(pod)).TALLYLOCK_SESSION_TTL).toBe('660s');
  });

  test("a hold chooses its Lock's Store", async () => {
    const { storeName } = await site.reaches('Store', 'shop/billing');
    const pod = await admit(holding('invoices/monthly'));
    expect(variablesOf(sidecarOf(pod)).TALLYLOCK_STORE).toBe(storeName);
  });

  test("a copy of a pod holds its key in its own Lock's Store, not in the original's", async () => {
    const { spec } = await admit(holding('jobs/nightly'));
    const { storeName } = await site.reaches('Store', 'shop/billing');
    const pod = await admit(holding('invoices/monthly', spec));
    expect(variablesOf(sidecarOf(pod)).TALLYLOCK_STORE).toBe(storeName);
  });

  test('a Job retries with a new pod, never by a restart', async () => {
    const owner = { apiVersion: 'batch/v1', kind: 'Job', name: 'j', uid: 'u', controller: true };
    const pod = holding('jobs/k', { restartPolicy: 'OnFailure' }, { ownerReferences: [owner] });
    expect((await admit(pod)).spec.restartPolicy).toBe('Never');
  });

  const exec = { exec: { command: ['true'] } };
  test.each([
    ['give LOCK/KEY', holding('')],
    ['give LOCK/KEY', holding('jobs')],
    ['give LOCK/KEY', holding('jobs/')],
    ['give LOCK/KEY', holding('Jobs/nightly')],
    ['give LOCK/KEY', holding('jobs/nightly\n')],
    ['is wrong: key', holding(`jobs/${'k'.repeat(5000)}`)],
    ['names Lock nope, and namespace shop has none', holding('nope/k')],
    [
      'of Store default',
      holding('jobs/k', {}, { annotations: { 'tallylock.dev/store': 'billing' } }),
    ],
    ['declines', holding('jobs/k', {}, { labels: { 'tallylock.dev/inject': 'false' } })],
    ['restartPolicy Always', holding('jobs/k', { restartPolicy: 'Always' })],
    ['restartPolicy OnFailure', holding('jobs/k', { restartPolicy: 'OnFailure' })],
    ['init container setup', holding('jobs/k', { initContainers: [app({ name: 'setup' })] })],
    ['sidecar container logs', holding('jobs/k', { initContainers: [native('logs')] })],
    ['that the pod brings', holding('jobs/k', { initContainers: [native('tallylock')] })],
    [
      'livenessProbe .* no place',
      holding('jobs/k', { containers: [app({ livenessProbe: exec })] }),
    ],
    ['startupProbe, .* suspends', holding('jobs/k', { containers: [app({ startupProbe: exec })] })],
    [
      'postStart hook, .* suspends',
      holding('jobs/k', { containers: [app({ lifecycle: { postStart: exec } })] }),
    ],
    ['must therefore be at least 120s', holding('brief/k')],
    ['GracePeriodSeconds', holding('jobs/k', { terminationGracePeriodSeconds: 3600 })],
  ])('a hold is refused (%#): %s', async (reason, pod) => {
    await expect(admit(pod)).rejects.toThrow(
      new RegExp(`annotation tallylock.dev/hold .*${reason}`),
    );
  });

  describe('a hold on a workload', () => {
    const held = { annotations: { 'tallylock.dev/hold': 'jobs/k' } };
    const labels = { app: 'w' };
    function workload(kind: string, own: object, ofPod: object = {}, ofJob: object = {}) {
      const isBatch = kind.endsWith('Job');
      const template = {
        metadata: { labels, ...ofPod },
        spec: { containers: [app()], restartPolicy: isBatch ? 'Never' : 'Always' },
      };
      const spec = {
        Job: { template },
        CronJob: { schedule: '@daily', jobTemplate: { metadata: ofJob, spec: { template } } },
      }[kind] ?? { template, selector: { matchLabels: labels } };
      const metadata = { namespace: 'shop', name: 'w', ...own };
      return { apiVersion: isBatch ? 'batch/v1' : 'apps/v1', kind, metadata, spec };
    }
    const tryOut = (object: object) =>
      site.kube.kubectl(['create', '--dry-run=server', '-f', '-'], JSON.stringify(object));

    test.each([
      ['spec.template', workload('Job', held)],
      ['spec.template', workload('Deployment', held)],
      ['spec.jobTemplate.spec.template', workload('CronJob', held)],
      ['spec.jobTemplate.spec.template', workload('CronJob', {}, {}, held)],
    ])('is refused outside the pod template (%#)', async (path, object) => {
      await expect(tryOut(object)).rejects.toThrow(`move it to ${path}.metadata.annotations`);
    });

    test.each([
      workload('Job', held, held),
      workload('CronJob', held, held, held),
      workload('CronJob', {}),
      workload('StatefulSet', {}),
    ])('is admitted inside it, as is a workload with none (%#)', async (object) => {
      expect(await tryOut(object)).toContain('created');
    });

    test('cannot be added by kubectl annotate', async () => {
      await site.kube.apply(workload('CronJob', {}));
      const annotate = (it: string) => site.kube.kubectl(['annotate', '-nshop', 'cronjob/w', it]);
      expect(await annotate('team=shop')).toContain('annotated');
      await expect(annotate('tallylock.dev/hold=jobs/k')).rejects.toThrow('move it to');
    });
  });

  const even = { limits: { cpu: '500m', memory: '200Mi' } };
  const whole = { resources: { limits: { cpu: '400m', memory: '300Mi' } } };
  const all = {
    'cpu-request': '0.07',
    'cpu-limit': '2',
    'memory-request': '200M',
    'memory-limit': '1Gi',
  };
  test.each([
    ['the chart', sized('shop', {}), '50m - 136Mi 512Mi 15000 Burstable'],
    ['annotations', sized('shop', {}, all), '70m 2 200M 1Gi 35426 Burstable'],
    [
      'a low limit',
      sized('shop', {}, { 'memory-limit': '128Mi' }),
      '50m - 128Mi 128Mi 200 Burstable',
    ],
    ['a Guaranteed pod', sized('shop', even), '250m 250m 256Mi 256Mi 4787 Guaranteed'],
    [
      'one annotation there',
      sized('shop', even, { 'cpu-limit': '1' }),
      '1 1 256Mi 256Mi 4787 Guaranteed',
    ],
    [
      'a quota',
      sized('metered', { limits: { cpu: '500m' } }),
      '50m 500m 136Mi 512Mi 15000 Burstable',
    ],
    ['a maximum', sized('small', {}), '50m - 136Mi 256Mi 4787 Burstable'],
    [
      'a minimum and a ratio',
      sized('strict', { limits: { memory: '1Gi' } }),
      '100m - 256Mi 512Mi 15000 Burstable',
    ],
    [
      'a maximum for pods',
      sized('summed', { limits: { memory: '200Mi' } }),
      '50m - 136Mi 200Mi 2553 Burstable',
    ],
    ["the pod's own limits", sized('shop', {}, {}, whole), '50m 400m 136Mi 300Mi 6543 Guaranteed'],
    [
      'those, with no room left',
      sized('shop', { requests: { cpu: '100m', memory: '100Mi' } }, {}, whole),
      '0 400m 0 300Mi 6543 Burstable',
    ],
  ])('the resources follow %s', async (_, asked, expected) => {
    const pod = await admit(asked);
    const { requests, limits } = sidecarOf(pod).resources;
    const streams = variablesOf(sidecarOf(pod)).TALLYLOCK_MAX_STREAMS;
    const amounts = [requests.cpu, limits.cpu ?? '-', requests.memory, limits.memory];
    expect([...amounts, streams, pod.status.qosClass].join(' ')).toBe(expected);
  });

  test('the quota is enforced, so the case above means something', async () => {
    await expect(admit(sized('metered', {}))).rejects.toThrow('must specify limits.cpu');
  });

  const windows = { key: 'kubernetes.io/os', operator: 'In', values: ['windows'] };
  const required = { nodeSelectorTerms: [{ matchExpressions: [windows] }] };
  const nodeAffinity = { requiredDuringSchedulingIgnoredDuringExecution: required };
  test.each([
    ['tallylock.dev/cpu-limit is "lots"', sized('shop', {}, { 'cpu-limit': 'lots' })],
    ['tallylock.dev/memory-request is "-1Mi"', sized('shop', {}, { 'memory-request': '-1Mi' })],
    ['tallylock.dev/memory-limit is "9Ei"', sized('shop', {}, { 'memory-limit': '9Ei' })],
    [
      'memory-limit .* a sidecar needs at least 96Mi',
      sized('shop', {}, { 'memory-limit': '256m' }),
    ],
    ['cpu-request .* above the limit', sized('shop', {}, { 'cpu-request': '2', 'cpu-limit': '1' })],
    ['cpu-request .* Guaranteed', sized('shop', even, { 'cpu-request': '1', 'cpu-limit': '2' })],
    [
      'memory-limit .* LimitRange allows at most 256Mi',
      sized('small', {}, { 'memory-limit': '1Gi' }),
    ],
    ["memory-limit .* pod's own limit", sized('shop', {}, { 'memory-limit': '1Gi' }, whole)],
    ['needs at least 96Mi of memory, and a LimitRange allows at most 64Mi', sized('tiny', {})],
    ['for Windows', sized('shop', {}, {}, { os: { name: 'windows' } })],
    ['for Windows', sized('shop', {}, {}, { nodeSelector: { 'kubernetes.io/os': 'windows' } })],
    ['for Windows', sized('shop', {}, {}, { affinity: { nodeAffinity } })],
  ])('a pod is refused (%#): %s', async (reason, pod) => {
    await expect(admit(pod)).rejects.toThrow(new RegExp(reason));
  });

  test("the sidecar follows a mesh's native proxy, whichever was added first", async () => {
    const mesh = [app({ name: 'istio-init' }), native('istio-proxy')];
    const order = async (initContainers: object[]) =>
      (await admit(labelledPod('shop/web', { initContainers }))).spec.initContainers.map(
        ({ name }) => name,
      );
    const expected = ['istio-init', 'istio-proxy', 'tallylock', 'migrate'];
    const [migrate, ours] = [app({ name: 'migrate' }), sidecarOf(await admit(sized('shop', {})))];
    expect(await order([...mesh, migrate])).toEqual(expected);
    expect(await order([{ ...ours, volumeMounts: [] }, ...mesh, migrate])).toEqual(expected);
  });

  test.each([
    [{}, 65532],
    [{ runAsUser: 1000 }, 65532],
    [{ runAsUser: 0, runAsGroup: 0 }, 65532],
    [{ runAsGroup: 2000 }, 2000],
  ])('in a pod with %j the sidecar has group %d', async (securityContext, group) => {
    const pod = await admit(labelledPod('shop/web', { securityContext }));
    expect(sidecarOf(pod).securityContext.runAsGroup).toBe(group);
  });

  test("a pod that comes with its namespace's first Lock waits for the tables", async () => {
    const resume = site.proxy.intercept(/CreateTable/, '', () =>
      refusal(500, 'InternalServerError'),
    );
    await site.kube.createNamespace('new');
    await site.kube.apply(resource('Lock', 'new/jobs'));
    const pod = await eventually(() => admit(labelledPod('new/job')));
    const sidecar = await site.startSidecar(pod);
    const { path } = sidecarOf(pod).startupProbe.httpGet;
    const starts = async () => (await fetch(`http://127.0.0.1:${sidecar.ports.admin}${path}`)).ok;
    expect(await starts()).toBe(false);
    resume();
    await eventually(starts, { timeoutMs: 100_000, intervalMs: 100 });
    expect((await sidecar.locks.acquire({ lock: 'jobs', keys: ['k'] })).grants).toHaveLength(1);

    await site.reaches('Lock', 'new/jobs');
    await eventually(async () => {
      const later = sidecarOf(await admit(labelledPod('new/job')));
      expect(later.startupProbe.httpGet.path).toBe('/healthz');
    });
  }, 120_000);
});
