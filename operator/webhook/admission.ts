import type { V1LimitRangeItem, V1Pod } from '@kubernetes/client-node';
import type { LockDefinition } from '../../core/definitions/types.ts';
import { quote, TallylockError } from '../../core/errors.ts';
import {
  cannotHold,
  checkHold,
  guardPatch,
  holdOf,
  holdVariables,
  OWNER_VARIABLE,
  refreshPatch,
  type WantedHold,
} from './hold.ts';
import {
  ADDRESS_VARIABLE,
  obstacle,
  orderPatch,
  sidecarPatch,
  storeVariable,
  variablesPatch,
  type SidecarTemplate,
} from './inject.ts';
import { refusal, sidecarOf, type Operation } from './patch.ts';
import { sizeSidecar } from './sizing.ts';

const INJECT_LABEL = 'tallylock.dev/inject';
const STORE_ANNOTATION = 'tallylock.dev/store';

export interface AdmissionRequest {
  readonly uid: string;
  readonly namespace: string;
  readonly operation: string;
  readonly object?: V1Pod;
}

export interface AdmissionResponse {
  readonly uid: string;
  readonly allowed: boolean;
  readonly status?: { readonly code: number; readonly message: string };
  readonly patchType?: 'JSONPatch';
  readonly patch?: string;
}

export interface Injector {
  readonly template: SidecarTemplate;
  /** The name in AWS of a namespace's Store. Fails with a `TallylockError` that says why not. */
  readonly findStore: (namespace: string, storeRef: string | undefined) => string;
  /** What that Store is about to get, in the form of the sidecar's `--wait-for`. */
  readonly findPending: (namespace: string, storeRef: string | undefined) => string[];
  readonly findLock: (
    namespace: string,
    name: string,
  ) => { definition: LockDefinition; storeRef: string } | undefined;
  readonly findLimits: (namespace: string) => V1LimitRangeItem[];
}

export function admit(
  injector: Injector,
  { uid, namespace, operation, object: pod }: AdmissionRequest,
): AdmissionResponse {
  let patch: Operation[];
  try {
    patch = operation === 'CREATE' && pod ? patchFor(injector, namespace, pod) : [];
  } catch (error) {
    if (!(error instanceof TallylockError)) throw error;
    const message = `cannot add the Tallylock sidecar: ${error.message}`;
    return { uid, allowed: false, status: { code: 400, message } };
  }
  if (patch.length === 0) return { uid, allowed: true };
  const encoded = Buffer.from(JSON.stringify(patch)).toString('base64');
  return { uid, allowed: true, patchType: 'JSONPatch', patch: encoded };
}

function patchFor(injector: Injector, namespace: string, pod: V1Pod): Operation[] {
  const { labels, annotations } = pod.metadata ?? {};
  const hold = holdOf(pod);
  const label = labels?.[INJECT_LABEL];
  if (!hold && label !== 'true') return [];
  const why = obstacle(pod);
  if (why) throw refusal(why);

  let storeRef = annotations?.[STORE_ANNOTATION];
  // The containers first: the sidecar shifts the positions of the init containers.
  const patch = variablesPatch(pod, hold ? [ADDRESS_VARIABLE, OWNER_VARIABLE] : [ADDRESS_VARIABLE]);
  if (hold) {
    if ((label ?? 'true') !== 'true') {
      throw cannotHold(`needs the sidecar, which its label ${INJECT_LABEL} declines`);
    }
    storeRef = storeOfHold(injector, namespace, pod, hold);
    patch.push(...guardPatch(pod), ...(label ? [] : [labelPatch(pod)]));
  }
  const { template, findStore, findPending, findLimits } = injector;
  if (sidecarOf(pod)) {
    if (hold) patch.push(...refreshPatch(pod, hold, storeVariable(findStore(namespace, storeRef))));
    return [...patch, ...orderPatch(pod)];
  }

  const store = findStore(namespace, storeRef);
  return [
    ...patch,
    sidecarPatch(pod, template, {
      store,
      pending: findPending(namespace, storeRef),
      holdVariables: hold ? holdVariables(pod, hold) : [],
      ...sizeSidecar(pod, template.resources, findLimits(namespace)),
    }),
  ];
}

/** The Store of the hold's Lock, once the hold has been checked against both pod and Lock. */
function storeOfHold(injector: Injector, namespace: string, pod: V1Pod, hold: WantedHold): string {
  const lock = injector.findLock(namespace, hold.lock);
  if (!lock) throw cannotHold(`names Lock ${hold.lock}, and namespace ${namespace} has none`);
  const named = pod.metadata?.annotations?.[STORE_ANNOTATION] ?? lock.storeRef;
  if (named !== lock.storeRef) {
    throw cannotHold(
      `names a Lock of Store ${lock.storeRef}, but ${STORE_ANNOTATION} names ${quote(named)}`,
    );
  }
  checkHold(pod, hold, lock.definition);
  return named;
}

/** Monitors and network policies find the pods that have a sidecar by this label. */
function labelPatch({ metadata }: V1Pod): Operation {
  return metadata?.labels
    ? { op: 'add', path: `/metadata/labels/${INJECT_LABEL.replace('/', '~1')}`, value: 'true' }
    : { op: 'add', path: '/metadata/labels', value: { [INJECT_LABEL]: 'true' } };
}
