// The change that gives a pod its sidecar.
import type { V1Container, V1EnvVar, V1Pod, V1ResourceRequirements } from '@kubernetes/client-node';
import {
  ADMIN_PORT,
  containersOf,
  insert,
  isOfMesh,
  isSidecar,
  SIDECAR_NAME,
  type Operation,
} from './patch.ts';
import type { Sizing } from './sizing.ts';

export const ADDRESS_VARIABLE: V1EnvVar = { name: 'TALLYLOCK_ADDRESS', value: '127.0.0.1:7420' };

const PEER_PORT = 7423;
/** The image's user and group. */
const NON_ROOT = 65532;
/** As many failed probes as Kubernetes can count: a pod may wait for its key for days. */
const NO_LIMIT = 2 ** 31 - 1;

/** What EKS gives a container, for a role of a service account and for Pod Identity. */
const TOKEN_FILE_VARIABLES = [
  'AWS_WEB_IDENTITY_TOKEN_FILE',
  'AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE',
];
const IDENTITY_VARIABLES = [
  ...TOKEN_FILE_VARIABLES,
  'AWS_ROLE_ARN',
  'AWS_STS_REGIONAL_ENDPOINTS',
  'AWS_CONTAINER_CREDENTIALS_FULL_URI',
];

export interface SidecarTemplate {
  readonly image: string;
  readonly pullPolicy?: string;
  readonly resources: V1ResourceRequirements;
  readonly env: Readonly<Record<string, string>>;
}

/** What sets this pod's sidecar apart from the template. */
export interface Particulars extends Sizing {
  readonly store: string;
  readonly pending: readonly string[];
  readonly holdVariables: readonly V1EnvVar[];
}

export function storeVariable(store: string): V1EnvVar {
  return { name: 'TALLYLOCK_STORE', value: store };
}

/** Why this pod cannot have a sidecar, if so. */
export function obstacle(pod: V1Pod): string | undefined {
  if (isForWindows(pod)) return 'the pod is for Windows, and the sidecar runs only on Linux';
  if (pod.spec?.hostNetwork) {
    return "with hostNetwork the sidecar's loopback ports would be open to the whole node";
  }
  const clash = containersOf(pod).some(
    ([, container]) => container.name === SIDECAR_NAME && !isSidecar(container),
  );
  return clash ? `the pod has a container named "${SIDECAR_NAME}"; rename it` : undefined;
}

function isForWindows({ spec }: V1Pod): boolean {
  const label = 'kubernetes.io/os';
  const required = spec?.affinity?.nodeAffinity?.requiredDuringSchedulingIgnoredDuringExecution;
  // The API server validates the pod only afterwards, so the list may be missing or empty.
  const terms = required?.nodeSelectorTerms ?? [];
  const byAffinity = terms.every(({ matchExpressions = [] }) =>
    matchExpressions.some(
      ({ key, operator, values }) =>
        key === label && ['In windows', 'NotIn linux'].includes(`${operator} ${String(values)}`),
    ),
  );
  return (
    (terms.length > 0 && byAffinity) ||
    [spec?.os?.name, spec?.nodeSelector?.[label]].includes('windows')
  );
}

/** Gives each variable to every container that lacks it, also those that other webhooks added. */
export function variablesPatch(pod: V1Pod, variables: readonly V1EnvVar[]): Operation[] {
  return containersOf(pod).flatMap(([path, container]) => {
    const { env } = container;
    const missing = variables.filter(({ name }) => !env?.some((it) => it.name === name));
    if (isSidecar(container)) return [];
    return missing.map((it, at) => insert(`${path}/env`, at === 0 ? env : [], it, at));
  });
}

export function sidecarPatch(pod: V1Pod, template: SidecarTemplate, own: Particulars): Operation {
  const list = pod.spec?.initContainers;
  return insert('/spec/initContainers', list, sidecar(pod, template, own), placeAmong(list ?? []));
}

/** For a pod whose mesh added its proxy after the first review. */
export function orderPatch(pod: V1Pod): Operation[] {
  const list = pod.spec?.initContainers ?? [];
  const from = list.findIndex(isSidecar);
  const to = placeAmong(list.toSpliced(from, 1));
  if (to <= from) return [];
  return [{ op: 'move', from: `/spec/initContainers/${from}`, path: `/spec/initContainers/${to}` }];
}

/**
 * Native sidecars start in their order and stop in reverse. So ours comes first, unless its
 * requests pass through a mesh's native proxy.
 */
function placeAmong(initContainers: readonly V1Container[]): number {
  return initContainers.findLastIndex((it) => isOfMesh(it) && it.restartPolicy === 'Always') + 1;
}

function sidecar(pod: V1Pod, template: SidecarTemplate, own: Particulars): V1Container {
  const { store, pending, holdVariables, resources, maxStreams } = own;
  const { runAsUser, runAsGroup } = pod.spec?.securityContext ?? {};
  const identity = awsIdentity(pod);
  const env: V1EnvVar[] = [
    storeVariable(store),
    { name: 'TALLYLOCK_POD_IP', valueFrom: { fieldRef: { fieldPath: 'status.podIP' } } },
    { name: 'TALLYLOCK_POD_NAME', valueFrom: { fieldRef: { fieldPath: 'metadata.name' } } },
    ...holdVariables,
    ...(pending.length > 0 ? [{ name: 'TALLYLOCK_WAIT_FOR', value: pending.join(',') }] : []),
    ...Object.entries(template.env).map(([name, value]) => ({ name, value })),
    ...identity.env,
    ...(maxStreams ? [{ name: 'TALLYLOCK_MAX_STREAMS', value: String(maxStreams) }] : []),
  ];
  // Not /readyz: an outage of the store must not keep the app from starting.
  const httpGet = { path: '/healthz', port: ADMIN_PORT };
  const start =
    holdVariables.length > 0 || pending.length > 0
      ? { httpGet: { ...httpGet, path: '/startupz' }, failureThreshold: NO_LIMIT }
      : { httpGet, failureThreshold: 120 };
  return {
    name: SIDECAR_NAME,
    image: template.image,
    imagePullPolicy: template.pullPolicy,
    args: ['sidecar'],
    restartPolicy: 'Always',
    env: env.filter(({ name }, at) => env.findIndex((other) => other.name === name) === at),
    volumeMounts: identity.volumeMounts,
    ports: [
      { name: 'tallylock-admin', containerPort: ADMIN_PORT },
      { name: 'tallylock-peer', containerPort: PEER_PORT, protocol: 'UDP' },
    ],
    startupProbe: { ...start, periodSeconds: 1, timeoutSeconds: 2 },
    livenessProbe: { httpGet, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6 },
    resources,
    securityContext: {
      runAsNonRoot: true,
      // A pod that runs as root would pass that on, and the kubelet would then refuse the sidecar.
      runAsUser: runAsUser === 0 ? NON_ROOT : undefined,
      // Given a user and no group, the runtime would choose group 0 and not the image's.
      runAsGroup: runAsGroup || NON_ROOT,
      allowPrivilegeEscalation: false,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ['ALL'] },
      seccompProfile: { type: 'RuntimeDefault' },
    },
  };
}

/** If the EKS webhook has run it may not run again; if it has not, it will see our container. */
function awsIdentity(pod: V1Pod): Required<Pick<V1Container, 'env' | 'volumeMounts'>> {
  for (const [, { env = [], volumeMounts = [] }] of containersOf(pod)) {
    const files = env.filter(({ name }) => TOKEN_FILE_VARIABLES.includes(name));
    if (files.length === 0) continue;
    const deepestFirst = volumeMounts.toSorted((a, b) => b.mountPath.length - a.mountPath.length);
    const mounts = files.flatMap(
      ({ value }) =>
        deepestFirst.find(({ mountPath }) =>
          `${value}/`.startsWith(mountPath.replace(/\/?$/, '/')),
        ) ?? [],
    );
    return {
      env: env.filter(({ name }) => IDENTITY_VARIABLES.includes(name)),
      volumeMounts: [...new Set(mounts)],
    };
  }
  return { env: [], volumeMounts: [] };
}
