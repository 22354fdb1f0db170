import { TallylockError, quote } from '../core/errors.ts';
import { keyOf } from './kube.ts';
import { FOREIGN_REASONS, generatedName, type Allowance, type Owner } from './ownership.ts';
import { conditionOf, DEFAULT_STORE, type Informers, type Resource } from './resources.ts';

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

/** The store that a pod's sidecar is to use. */
export function storeForPod(
  settings: Settings,
  informers: Informers,
  namespace: string,
  storeRef: string | undefined,
): string {
  const store = informers.Store.get(`${namespace}/${storeRef ?? DEFAULT_STORE}`);
  if (store) {
    const { reason = '', message } = conditionOf(store, 'Ready') ?? {};
    if (!FOREIGN_REASONS.includes(reason)) return storeNameOf(settings, store);
    throw new TallylockError('failed_precondition', `Store ${keyOf(store)}: ${message}`);
  }
  // A pod may come before its namespace's first Lock, and the default's name is known beforehand.
  if (storeRef === undefined) {
    const owner = { cluster: settings.clusterId, namespace, store: DEFAULT_STORE };
    return generatedName(settings.namePrefix, owner);
  }
  throw new TallylockError(
    'not_found',
    `its annotation tallylock.dev/store names ${quote(storeRef)}, and namespace ${namespace} has ` +
      'no such Store',
  );
}
