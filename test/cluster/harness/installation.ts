// Tallylock as a platform engineer installs it: the template, the chart, and operator processes
// that are started from the chart's Deployment as a kubelet would start them.
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { Lambda } from '@aws-sdk/client-lambda';
import { SQS } from '@aws-sdk/client-sqs';
import type { V1Container, V1Pod } from '@kubernetes/client-node';
import { connect } from '../../rig/callers.ts';
import { eventually } from '../../rig/eventually.ts';
import { ROOT, startServer, type Server } from '../../rig/processes.ts';
import { startApiServer } from './api-server.ts';
import { roleEnvironment, startAwsEmulator } from './aws-emulator.ts';
import { startAwsProxy } from './aws-proxy.ts';
import { assumeRole, deployTemplate, relaxUnscopedActions } from './template.ts';

export type Installation = Awaited<ReturnType<typeof install>>;

export const SYSTEM = 'tallylock-system';
export const SETUP_MS = 240_000;

export function resource(kind: string, key: string, spec: object = {}) {
  const [namespace, name] = key.split('/');
  return { apiVersion: 'tallylock.dev/v1alpha1', kind, metadata: { namespace, name }, spec };
}

export function labelledPod(key: string, spec: object = {}, annotations = {}) {
  const [namespace, name] = key.split('/');
  const securityContext = {
    runAsNonRoot: true,
    allowPrivilegeEscalation: false,
    capabilities: { drop: ['ALL'] },
    seccompProfile: { type: 'RuntimeDefault' },
  };
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { namespace, name, annotations, labels: { 'tallylock.dev/inject': 'true' } },
    spec: { containers: [{ name: 'app', image: 'shop:1', securityContext }], ...spec },
  };
}

/** A container's variables, with the downward API filled in. */
function environmentOf(container: V1Container, namespace: string, name: string, ip: string) {
  const fields = { 'metadata.namespace': namespace, 'metadata.name': name, 'status.podIP': ip };
  return Object.fromEntries(
    (container.env ?? []).map((variable) => [
      variable.name,
      variable.value ?? fields[variable.valueFrom?.fieldRef?.fieldPath as keyof typeof fields],
    ]),
  );
}

type Values = Record<string, string>;

/** Takes the chart's values and the template's parameters. */
export async function install(values: Values = {}, parameters: Values = {}) {
  const closers: (() => unknown)[] = [];
  async function close() {
    for (const closer of closers.splice(0).reverse()) await closer();
  }
  try {
    return { ...(await setUp(values, parameters, (closer) => closers.push(closer))), close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function setUp(values: Values, parameters: Values, onClose: (closer: () => unknown) => void) {
  const aws = await startAwsEmulator();
  onClose(aws.close);
  const kube = await startApiServer();
  onClose(kube.close);
  const proxy = await startAwsProxy(aws.endpoint);
  onClose(proxy.close);
  const [dynamo, sqs, lambda] = [
    new DynamoDB(aws.config),
    new SQS({ ...aws.config, useQueueUrlAsEndpoint: false }),
    new Lambda(aws.config),
  ];
  onClose(() => [dynamo, sqs, lambda].forEach((client) => client.destroy()));

  const outputs = await deployTemplate(aws, parameters);
  await relaxUnscopedActions(aws, outputs);
  const operatorRole = await assumeRole(aws, outputs.OperatorRoleArn);
  const sidecarRole = await assumeRole(aws, outputs.SidecarRoleArn);
  const helm = (verb: 'install' | 'upgrade', more: Values = {}) => {
    const settings = Object.entries({
      'image.repository': 'registry.example/tallylock',
      'sidecar.env.AWS_ENDPOINT_URL': aws.endpoint,
      ...values,
      ...more,
    }).flatMap(([name, value]) => ['--set', `${name}=${value}`]);
    const chart = [`${ROOT}charts/tallylock`, '-n', SYSTEM, '--values', '-'];
    return kube.helm([verb, 'tallylock', ...chart, ...settings], outputs.ChartValues);
  };
  await kube.createNamespace(SYSTEM);
  await helm('install');

  /** One replica can stand behind the Service; another gets a port that nothing calls. */
  async function startOperator(name: string, { behindService = true, env = {} } = {}) {
    const deployment = await kube.read(`/apis/apps/v1/namespaces/${SYSTEM}/deployments/tallylock`);
    const service = await kube.read(`/api/v1/namespaces/${SYSTEM}/services/tallylock`);
    const { serviceAccountName, containers } = deployment.spec.template.spec;
    const token = await kube.kubectl(['create', 'token', serviceAccountName, '-n', SYSTEM]);
    const ip = behindService ? service.spec.clusterIP : '127.0.0.1';
    const operator = await startServer(containers[0].args, {
      env: {
        ...environmentOf(containers[0], SYSTEM, name, ip),
        ...roleEnvironment(proxy.endpoint, operatorRole),
        ...(behindService ? {} : { TALLYLOCK_WEBHOOK_PORT: '0' }),
        HOME: kube.home,
        KUBECONFIG: await kube.kubeconfigFor(token.trim()),
        ...env,
      },
    });
    onClose(() => operator.stop('SIGKILL'));
    const adminUrl = `http://${ip}:${operator.ports.admin}`;
    return Object.assign(operator, {
      adminUrl,
      /** The sum of the series that start with this, labels included. */
      async metric(start: string) {
        const lines = (await (await fetch(`${adminUrl}/metrics`)).text()).split('\n');
        return lines
          .filter((line) => line.startsWith(`tallylock_operator_${start}`))
          .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
      },
    });
  }

  /** From the injected arguments and variables, and the credentials that EKS would add. */
  async function startSidecar({ metadata = {}, spec }: V1Pod) {
    const container = spec!.initContainers![0]!;
    const sidecar: Server = await startServer(container.args!, {
      env: {
        ...roleEnvironment(aws.endpoint, sidecarRole),
        ...environmentOf(container, metadata.namespace!, metadata.name!, '127.0.0.1'),
      },
    });
    const callers = connect(`127.0.0.1:${sidecar.ports.grpc}`);
    onClose(() => (callers.disconnect(), sidecar.stop('SIGKILL')));
    return Object.assign(sidecar, callers);
  }

  const get = (kind: string, key: string) => {
    const [namespace, name] = key.split('/');
    const plural = `${kind.toLowerCase()}s`;
    return kube.read(`/apis/tallylock.dev/v1alpha1/namespaces/${namespace}/${plural}/${name}`);
  };

  return {
    aws,
    kube,
    proxy,
    dynamo,
    sqs,
    lambda,
    outputs,
    helm,
    get,
    startOperator,
    startSidecar,
    /** Waits until the Ready condition of the latest generation has this reason. */
    reaches: (kind: string, key: string, reason = 'Ready') =>
      eventually(
        async () => {
          const { metadata, status } = await get(kind, key);
          const condition = (type: string) =>
            status?.conditions?.find((it: { type: string }) => it.type === type);
          const { message, ...now } = condition('Ready') ?? {};
          if (now.reason !== reason || now.observedGeneration !== metadata.generation) {
            throw new Error(`${kind} ${key} is not ${reason}: ${JSON.stringify(status)}`);
          }
          const holding = ['Ready', 'Reconciling', 'Stalled'].filter(
            (type) => condition(type).status === 'True',
          );
          return { ...status, message, holding };
        },
        { timeoutMs: 50_000, intervalMs: 100 },
      ),
    isGone: (kind: string, key: string) =>
      eventually(
        () =>
          get(kind, key).then(
            () => false,
            (error) => /: 404 /.test(error.message),
          ),
        { intervalMs: 100 },
      ),
    patch: (kind: string, key: string, spec: object) =>
      kube.kubectl(['patch', ...target(kind, key), '--type=merge', '-p', JSON.stringify({ spec })]),
    remove: (kind: string, key: string) =>
      kube.kubectl(['delete', ...target(kind, key), '--wait=false']),
    /** Gives the pod as the API server admitted it. */
    createPod: async (pod: object, ...flags: string[]) =>
      JSON.parse(await kube.kubectl(['create', '-f-', '-ojson', ...flags], JSON.stringify(pod))),
    events: async (namespace: string): Promise<string[]> =>
      (await kube.read(`/api/v1/namespaces/${namespace}/events`)).items.map(
        (event: { type: string; reason: string; involvedObject: Record<string, string> }) =>
          `${event.involvedObject.kind} ${event.involvedObject.name} ${event.type} ${event.reason}`,
      ),
    tables: async () => (await dynamo.listTables({})).TableNames ?? [],
    mappings: async (storeName: string) =>
      ((await lambda.listEventSourceMappings({})).EventSourceMappings ?? []).filter((mapping) =>
        new RegExp(`[:/]${storeName}-(counters/|retry$)`).test(mapping.EventSourceArn ?? ''),
      ),
    async tagsOf(TableName: string) {
      const ResourceArn = (await dynamo.describeTable({ TableName })).Table?.TableArn;
      const { Tags = [] } = await dynamo.listTagsOfResource({ ResourceArn });
      return Object.fromEntries(Tags.map(({ Key, Value }) => [Key, Value]));
    },
  };
}

function target(kind: string, key: string) {
  const [namespace = '', name = ''] = key.split('/');
  return [`${kind.toLowerCase()}s.tallylock.dev`, name, '-n', namespace];
}
