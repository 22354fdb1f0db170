import { TallylockError, quote } from '../core/errors.ts';
import { FOREIGN_REASONS, generatedName, type Allowance, type Owner } from './ownership.ts';
import {
  conditionOf,
  declarationsOf,
  DEFAULT_STORE,
  isLeaving,
  type Informers,
  type Resource,
} from './resources.ts';

/** Names or ARNs of the two Lambda functions. */
export interface Functions {
  readonly count: string;
  readonly redrive: string;
}

/** The cluster administrator's choices. */
export interface Settings {
  readonly clusterId: string;
  readonly namePrefix: string;
  readonly allowances: readonly Allowance[];
  /** Absent where only locks are used. */
  readonly functions: Functions | undefined;
  readonly resyncMs: number;
  readonly sweepIntervalMs: number;
}

export function ownerOf({ clusterId }: Settings, { metadata }: Resource): Owner {
  return { cluster: clusterId, namespace: metadata.namespace, store: metadata.name };
}

/** The name in the status comes before a new one, so that a changed prefix strands no data. */
export function storeNameOf(settings: Settings, store: Resource): string {
  const known = store.spec?.storeName ?? store.status?.storeName;
  return known ?? generatedName(settings.namePrefix, ownerOf(settings, store));
}

/**
 * The store that a pod's sidecar is to use. A pod keeps that name for life, so it is never guessed:
 * the pod is refused until the name is certain, and its controller tries again.
 */
export function storeForPod(
  settings: Settings,
  stores: Pick<Informers['Store'], 'get'>,
  namespace: string,
  storeRef: string | undefined,
): string {
  const key = `${namespace}/${storeRef ?? DEFAULT_STORE}`;
  const store = stores.get(key);
  if (!store) {
    throw new TallylockError(
      'not_found',
      (storeRef ?? DEFAULT_STORE) === DEFAULT_STORE
        ? `namespace ${namespace} has no default Store yet; apply one, or a Lock or a Counter`
        : `its annotation tallylock.dev/store names ${quote(storeRef ?? '')}, and namespace ` +
            `${namespace} has no such Store`,
    );
  }
  const ready = conditionOf(store, 'Ready');
  // A chosen name may turn out to be somebody else's.
  if (!ready && store.spec?.storeName) {
    throw new TallylockError('failed_precondition', `Store ${key} has not been checked yet`);
  }
  if (ready && FOREIGN_REASONS.includes(ready.reason)) {
    throw new TallylockError('failed_precondition', `Store ${key}: ${ready.message}`);
  }
  return storeNameOf(settings, store);
}

/**
 * What was applied for a Store but is not in it yet, and so is worth a new pod's wait. What has been
 * there before is not: an outage must not keep apps from starting.
 */
export function pendingForPod(
  informers: Informers,
  namespace: string,
  storeRef: string | undefined,
): string[] {
  const key = `${namespace}/${storeRef ?? DEFAULT_STORE}`;
  const store = informers.Store.get(key);
  const reason = store && conditionOf(store, 'Ready')?.reason;
  const declarations = declarationsOf(informers, key).filter(
    (it) => !it.status?.storeName && !isLeaving(it) && !isStuck(it),
  );
  return [
    ...((reason ?? 'Provisioning') === 'Provisioning' ? ['Store'] : []),
    ...declarations.map(({ kind, metadata }) => `${kind}/${metadata.name}`),
  ];
}

/** A Lock that came before its Store still says so for a while after the Store has arrived. */
function isStuck(declaration: Resource): boolean {
  const stalled = conditionOf(declaration, 'Stalled');
  return stalled?.status === 'True' && stalled.reason !== 'StoreNotFound';
}
