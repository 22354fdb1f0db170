// A pod's containers, and JSON Patch operations on them.
import type { V1Container, V1Pod } from '@kubernetes/client-node';
import { TallylockError } from '../../core/errors.ts';

export const SIDECAR_NAME = 'tallylock';
export const ADMIN_PORT = 7422;

/** Native proxies, and the init containers that redirect traffic to them or check that. */
const MESH_CONTAINERS = new RegExp(
  '^(istio-(proxy|init|validation)|linkerd-(proxy|init|network-validator)|kuma-(sidecar|init|validation)' +
    '|consul-(dataplane|connect-inject-init)(-.+)?)$',
);

export type Operation =
  | { readonly op: 'add' | 'replace'; readonly path: string; readonly value: unknown }
  | { readonly op: 'move'; readonly from: string; readonly path: string };

export type Placed = [path: string, container: V1Container];

/** The pod cannot be admitted, for a reason that its author can act on. */
export function refusal(why: string): TallylockError {
  return new TallylockError('failed_precondition', why);
}

export function isSidecar({ name, restartPolicy }: V1Container): boolean {
  return name === SIDECAR_NAME && restartPolicy === 'Always';
}

export function isOfMesh({ name }: V1Container): boolean {
  return MESH_CONTAINERS.test(name);
}

export function containersOf({ spec }: V1Pod): Placed[] {
  return (['containers', 'initContainers'] as const).flatMap((list) =>
    (spec?.[list] ?? []).map((container, at): Placed => [`/spec/${list}/${at}`, container]),
  );
}

export function sidecarOf(pod: V1Pod): Placed | undefined {
  return containersOf(pod).find(([path, it]) => path.startsWith('/spec/init') && isSidecar(it));
}

export function insert(
  path: string,
  list: readonly unknown[] | undefined,
  value: unknown,
  at = 0,
): Operation {
  return list ? { op: 'add', path: `${path}/${at}`, value } : { op: 'add', path, value: [value] };
}
