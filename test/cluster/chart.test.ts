// The chart's options, rendered by the real helm.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parse, parseAllDocuments } from 'yaml';
import { operatorCommand } from '../../cli/operator/command.ts';
import { ROOT } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';
import { runTool, sealedEnvironment } from './harness/daemon.ts';

const CHART = `${ROOT}charts/tallylock`;
const image = { repository: 'registry.example/tallylock' };
const home = mkdtempSync(join(tmpdir(), 'tallylock-chart-'));
afterAll(() => rmSync(home, { recursive: true, force: true }));

async function render(values: object) {
  const args = ['template', 'locks', CHART, '-n', 'system', '-f', '-'];
  const input = JSON.stringify({ image, ...values });
  const yaml = await runTool(toolPath('helm'), args, sealedEnvironment(home), input);
  const objects = parseAllDocuments(yaml).flatMap((document) => document.toJS() ?? []);
  const find = (kind: string) => objects.find((object) => object.kind === kind);
  const { env } = find('Deployment').spec.template.spec.containers[0];
  const variables = Object.fromEntries(env.map(({ name, value }) => [name, value]));
  return { objects, find, variables };
}

test('by default: two replicas with a budget, and nothing that needs another project', async () => {
  const { objects, find } = await render({});
  expect(find('Deployment').spec.replicas).toBe(2);
  expect(find('Deployment').spec.template.spec).toMatchObject({
    nodeSelector: { 'kubernetes.io/os': 'linux' },
    containers: [{ securityContext: { runAsGroup: 65532 } }],
  });
  expect(find('PodDisruptionBudget').spec.maxUnavailable).toBe(1);
  expect(objects.filter(({ apiVersion }) => /coreos|cert-manager/.test(apiVersion))).toEqual([]);
  expect((await render({ replicas: 1 })).find('PodDisruptionBudget')).toBeUndefined();
});

test("every setting arrives in a variable of one of the operator's flags", async () => {
  const { variables } = await render({
    image: { ...image, digest: `sha256:${'0'.repeat(64)}` },
    aws: { countFunction: 'count', redriveFunction: 'redrive' },
    clusterId: '007',
    allowStores: ['*:shop', 'web:*'],
    sidecar: { env: { TALLYLOCK_MAX_CALLS: 10_000_000, NOTE: 'a "b": c' } },
  });
  const known = operatorCommand().options.map(
    (option) => `TALLYLOCK_${option.name().toUpperCase().replaceAll('-', '_')}`,
  );
  expect(known).toEqual(expect.arrayContaining(Object.keys(variables)));
  expect(variables).toMatchObject({
    TALLYLOCK_INSTALL_NAME: 'locks',
    TALLYLOCK_CLUSTER_ID: '007',
    TALLYLOCK_ALLOW_STORES: '*:shop,web:*',
    TALLYLOCK_SIDECAR_IMAGE: `${image.repository}@sha256:${'0'.repeat(64)}`,
    TALLYLOCK_SIDECAR_ENV: JSON.stringify({ NOTE: 'a "b": c', TALLYLOCK_MAX_CALLS: '10000000' }),
  });
});

test('with cert-manager, the operator may only read the certificate', async () => {
  const { objects, find, variables } = await render({
    webhook: { certManager: { enabled: true } },
  });
  expect(variables.TALLYLOCK_CERTIFICATES).toBe('external');
  expect(find('Secret')).toBeUndefined();
  expect(find('Certificate').spec).toEqual({
    secretName: 'locks-webhook',
    dnsNames: ['locks.system.svc'],
    issuerRef: { kind: 'Issuer', name: find('Issuer').metadata.name },
  });
  expect(find('MutatingWebhookConfiguration').metadata.annotations).toEqual({
    'cert-manager.io/inject-ca-from': `system/${find('Certificate').metadata.name}`,
  });
  const rules = objects.flatMap((object) => object.rules ?? []);
  expect(rules.filter(({ resources }) => /secrets|webhook/.test(resources))).toEqual([
    { apiGroups: [''], resources: ['secrets'], resourceNames: ['locks-webhook'], verbs: ['get'] },
  ]);
});

test('the monitor and the network policy select the operator and its ports', async () => {
  const { find } = await render({
    serviceMonitor: { enabled: true, labels: { release: 'prometheus' } },
    networkPolicy: { enabled: true, metricsFrom: [{ podSelector: {} }] },
  });
  const [monitor, service] = [find('ServiceMonitor'), find('Service')];
  const pod = find('Deployment').spec.template;
  expect(monitor.metadata.labels.release).toBe('prometheus');
  expect(service.metadata.labels).toMatchObject(monitor.spec.selector.matchLabels);
  expect(service.spec.ports.map(({ name }) => name)).toContain(monitor.spec.endpoints[0].port);
  const { podSelector, ingress } = find('NetworkPolicy').spec;
  expect(pod.metadata.labels).toMatchObject(podSelector.matchLabels);
  expect(ingress.map(({ ports }) => ports[0].port).sort()).toEqual(
    pod.spec.containers[0].ports.map(({ containerPort }) => containerPort),
  );
});

test.each([
  [{ image: {} }, 'set image.repository'],
  [{ replica: 3 }, 'replica'],
  [{ resync: '5 minutes' }, 'resync'],
  [{ allowStores: ['shop'] }, 'allowStores'],
  [{ aws: { countFunction: 'count' } }, 'set both aws.countFunction and aws.redriveFunction'],
])('refuses the values %j', async (values, message) => {
  await expect(render(values)).rejects.toThrow(message);
});

test("the chart has the package's version, which is the image's default tag", () => {
  const { version } = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));
  const chart = parse(readFileSync(`${CHART}/Chart.yaml`, 'utf8'));
  expect(chart).toMatchObject({ version, appVersion: version });
});
