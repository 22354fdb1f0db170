// The change that gives a pod its sidecar, as JSON Patch operations that only ever add.
import type { V1Container, V1EnvVar, V1Pod, V1ResourceRequirements } from '@kubernetes/client-node';

const SIDECAR_NAME = 'tallylock';
const ADDRESS = '127.0.0.1:7420';
const ADMIN_PORT = 7422;
const PEER_PORT = 7423;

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

export interface Addition {
  readonly op: 'add';
  readonly path: string;
  readonly value: unknown;
}

export function hasSidecar(pod: V1Pod): boolean {
  return pod.spec?.initContainers?.some(isSidecar) ?? false;
}

function isSidecar({ name, restartPolicy }: V1Container): boolean {
  return name === SIDECAR_NAME && restartPolicy === 'Always';
}

/** Why this pod cannot have a sidecar, if so. */
export function obstacle(pod: V1Pod): string | undefined {
  if (pod.spec?.hostNetwork) {
    return "with hostNetwork the sidecar's loopback ports would be open to the whole node";
  }
  const clash = containersOf(pod).some(
    ([, container]) => container.name === SIDECAR_NAME && !isSidecar(container),
  );
  return clash ? `the pod has a container named "${SIDECAR_NAME}"; rename it` : undefined;
}

/** Gives the address to every container that has none, also those that other webhooks added. */
export function addressPatch(pod: V1Pod): Addition[] {
  const value = { name: 'TALLYLOCK_ADDRESS', value: ADDRESS };
  return containersOf(pod).flatMap(([path, container]) =>
    isSidecar(container) || container.env?.some(({ name }) => name === value.name)
      ? []
      : [prepend(`${path}/env`, container.env, value)],
  );
}

export function sidecarPatch(pod: V1Pod, template: SidecarTemplate, store: string): Addition {
  // First, so that it starts before the pod's own init containers and stops after all the rest.
  return prepend('/spec/initContainers', pod.spec?.initContainers, sidecar(pod, template, store));
}

function sidecar(pod: V1Pod, template: SidecarTemplate, store: string): V1Container {
  const identity = awsIdentity(pod);
  const env: V1EnvVar[] = [
    { name: 'TALLYLOCK_STORE', value: store },
    { name: 'TALLYLOCK_POD_IP', valueFrom: { fieldRef: { fieldPath: 'status.podIP' } } },
    { name: 'TALLYLOCK_POD_NAME', valueFrom: { fieldRef: { fieldPath: 'metadata.name' } } },
    ...Object.entries(template.env).map(([name, value]) => ({ name, value })),
    ...identity.env,
  ];
  // Not /readyz: an outage of the store must not keep the app from starting.
  const httpGet = { path: '/healthz', port: ADMIN_PORT };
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
    startupProbe: { httpGet, periodSeconds: 1, timeoutSeconds: 2, failureThreshold: 120 },
    livenessProbe: { httpGet, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6 },
    resources: template.resources,
    securityContext: {
      runAsNonRoot: true,
      // A pod that runs as root would pass that on, and the kubelet would then refuse the sidecar.
      runAsUser: pod.spec?.securityContext?.runAsUser === 0 ? 65532 : undefined,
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

function containersOf({ spec }: V1Pod): [path: string, container: V1Container][] {
  return (['containers', 'initContainers'] as const).flatMap((list) =>
    (spec?.[list] ?? []).map((container, at): [string, V1Container] => [
      `/spec/${list}/${at}`,
      container,
    ]),
  );
}

function prepend(path: string, list: readonly unknown[] | undefined, value: unknown): Addition {
  return list ? { op: 'add', path: `${path}/0`, value } : { op: 'add', path, value: [value] };
}
