// What makes the kubelet run a pod's containers only under a hold, and which pods allow that.
import type { V1Container, V1EnvVar, V1Pod, V1Probe } from '@kubernetes/client-node';
import { isDeepStrictEqual } from 'node:util';
import type { LockDefinition } from '../../core/definitions/types.ts';
import { quote, TallylockError } from '../../core/errors.ts';
import { checkKey } from '../../core/locks/rules/request.ts';
import { OBJECT_NAME } from '../../core/manifests/names.ts';
import { ADMIN_PORT, isOfMesh, isSidecar, refusal, sidecarOf, type Operation } from './patch.ts';

export const HOLD_ANNOTATION = 'tallylock.dev/hold';

/** The pod's uid: no other pod has it, and a restarted sidecar has the same. */
const OWNER = { valueFrom: { fieldRef: { fieldPath: 'metadata.uid' } } };
export const OWNER_VARIABLE: V1EnvVar = { name: 'TALLYLOCK_OWNER', ...OWNER };

const TIMING = {
  periodSeconds: 2,
  timeoutSeconds: 3,
  failureThreshold: 3,
  terminationGracePeriodSeconds: 5,
};
const GUARD: V1Probe = { httpGet: { path: '/holdz', port: ADMIN_PORT }, ...TIMING };

/** The kubelet gives a container this long after its preStop hook, whatever the grace period. */
const LEAST_GRACE_S = 2;
/** For a kubelet that is behind with its work. */
const SLACK_S = 10;
const DEFAULT_GRACE_S = 30;
/** Half the longest `--session-ttl`. */
const MAX_STOP_S = 1800;

export interface WantedHold {
  readonly lock: string;
  readonly key: string;
}

export function holdOf(pod: V1Pod): WantedHold | undefined {
  const text = pod.metadata?.annotations?.[HOLD_ANNOTATION];
  if (text === undefined) return undefined;
  const [, lock = '', key = ''] = /^([^/]*)\/(\S(?:.*\S)?)$/.exec(text) ?? [];
  // A variable cannot hold a NUL.
  if (OBJECT_NAME.test(lock) && !key.includes('\0')) return { lock, key };
  throw cannotHold(`is ${quote(text)}; give LOCK/KEY, such as jobs/nightly`);
}

/** Fails unless the kubelet can be made to stop every container in time, and for good. */
export function checkHold(pod: V1Pod, { lock, key }: WantedHold, definition: LockDefinition): void {
  try {
    checkKey('key', key, definition);
  } catch (error) {
    throw error instanceof TallylockError ? cannotHold(`is wrong: ${error.message}`) : error;
  }
  const why = whyUnguarded(pod);
  if (why) throw cannotHold(`cannot be kept: ${why}`);
  const stopS = stopSeconds(pod);
  if (stopS > MAX_STOP_S) {
    throw cannotHold(
      `cannot be kept: the pod may take ${stopS} s to stop, and the limit is ${MAX_STOP_S} s; ` +
        'lower its terminationGracePeriodSeconds',
    );
  }
  if (definition.maxHoldMs > 0 && definition.maxHoldMs < 2 * stopS * 1000) {
    throw cannotHold(
      `cannot be kept: the pod is stopped ${stopS} s before the maxHold of Lock ${lock}, which ` +
        `must therefore be at least ${2 * stopS}s, or 0s`,
    );
  }
}

function whyUnguarded(pod: V1Pod): string | undefined {
  const { restartPolicy = 'Always', initContainers = [], containers = [] } = pod.spec ?? {};
  if (restartPolicy !== 'Never' && !isRetriedByJob(pod)) {
    return (
      `with restartPolicy ${restartPolicy} the kubelet would start a stopped container again ` +
      'without the hold; use a Job or restartPolicy Never, or take the lock in the app'
    );
  }
  const init = initContainers.find((it) => !isSidecar(it) && !isOfMesh(it));
  if (init) {
    return init.restartPolicy === 'Always'
      ? `the kubelet would start sidecar container ${init.name} again without the hold; move it ` +
          'to containers, and have it end with the others'
      : `init container ${init.name} can have no probe, so nothing could stop it; move its work ` +
          'into a container';
  }
  for (const container of containers) {
    const why = whyUnstoppable(pod, container);
    if (why)
      return `container ${container.name} has ${why}; remove that, or take the lock in the app`;
  }
  return undefined;
}

function whyUnstoppable(pod: V1Pod, container: V1Container): string | undefined {
  const guard = 'the liveness probe that stops it when the hold is lost';
  const restart = 'by which the kubelet would start it again without the hold';
  if (container.livenessProbe && !isGuarded(pod, container)) {
    return `a livenessProbe of its own, which leaves no place for ${guard}`;
  }
  if (container.startupProbe) return `a startupProbe, which until it passes suspends ${guard}`;
  if (container.lifecycle?.postStart)
    return `a postStart hook, which until it ends suspends ${guard}`;
  if ((container.restartPolicy ?? 'Never') !== 'Never') return `a restartPolicy, ${restart}`;
  return container.restartPolicyRules?.length ? `restartPolicyRules, ${restart}` : undefined;
}

/** A Job retries by a new pod as well as by a restart, and a new pod waits for the key. */
function isRetriedByJob({ metadata, spec }: V1Pod): boolean {
  const controller = metadata?.ownerReferences?.find((owner) => owner.controller);
  const isJob = controller?.kind === 'Job' && controller.apiVersion === 'batch/v1';
  return isJob && spec?.restartPolicy === 'OnFailure';
}

/** A mesh may have sent the probe through its proxy since the first review. */
function isGuarded(pod: V1Pod, { livenessProbe = {} }: V1Container): boolean {
  const { httpGet, successThreshold: _, ...timing } = livenessProbe;
  return Boolean(sidecarOf(pod) && httpGet) && isDeepStrictEqual(timing, TIMING);
}

/** From the last probe that passed to the end of the last container, at worst. */
function stopSeconds({ spec }: V1Pod): number {
  const noticing = TIMING.periodSeconds + TIMING.failureThreshold * TIMING.timeoutSeconds;
  // While another container stays, the kubelet stops them one after another, as the probe says.
  const stopping =
    (spec?.containers.length ?? 0) * (TIMING.terminationGracePeriodSeconds + LEAST_GRACE_S);
  // To stop the last ones it ends the pod, with the pod's grace period, whatever the probe says. So
  // does a deletion, after which nothing is probed.
  const ending = (spec?.terminationGracePeriodSeconds ?? DEFAULT_GRACE_S) + LEAST_GRACE_S;
  return noticing + stopping + ending + SLACK_S;
}

/** For the sidecar, which has the containers stopped when half its session's time is left. */
export function holdVariables(pod: V1Pod, { lock, key }: WantedHold): V1EnvVar[] {
  return [
    // The kubelet would read $(NAME) as a reference.
    { name: 'TALLYLOCK_POD_HOLD', value: `${lock}/${key}`.replaceAll('$', () => '$$') },
    { name: 'TALLYLOCK_POD_OWNER', ...OWNER },
    { name: 'TALLYLOCK_SESSION_TTL', value: `${2 * stopSeconds(pod)}s` },
  ];
}

export function guardPatch(pod: V1Pod): Operation[] {
  const probes = (pod.spec?.containers ?? []).flatMap(({ livenessProbe }, at): Operation[] =>
    livenessProbe
      ? []
      : [{ op: 'add', path: `/spec/containers/${at}/livenessProbe`, value: GUARD }],
  );
  if (!isRetriedByJob(pod)) return probes;
  return [...probes, { op: 'replace', path: '/spec/restartPolicy', value: 'Never' }];
}

/**
 * For a pod that has its sidecar. Containers that came since take longer to stop, and a copy of
 * another pod may name another Lock, or be in another namespace.
 */
export function refreshPatch(pod: V1Pod, hold: WantedHold, store: V1EnvVar): Operation[] {
  const [path, { env = [] } = {}] = sidecarOf(pod) ?? [];
  return [...holdVariables(pod, hold), store].flatMap(({ name, value }): Operation[] => {
    const at = env.findIndex((variable) => variable.name === name);
    if (at < 0) throw cannotHold('cannot be kept by a sidecar that the pod brings; remove that');
    return env[at]?.value === value ? [] : [{ op: 'add', path: `${path}/env/${at}/value`, value }];
  });
}

export function cannotHold(why: string): TallylockError {
  return refusal(`its annotation ${HOLD_ANNOTATION} ${why}`);
}
