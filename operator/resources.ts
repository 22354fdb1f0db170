// Locks, Counters and Stores as the API server holds them.
import { isDeepStrictEqual } from 'node:util';
import { API_VERSION } from '../core/manifests/resource.ts';
import type { Kind } from '../core/manifests/schema.ts';
import type { Informer } from './informer.ts';
import type { KubeObject } from './kube.ts';

export const FINALIZER = 'tallylock.dev/finalizer';
export const DEFAULT_STORE = 'default';

export interface Condition {
  readonly type: 'Ready' | 'Reconciling' | 'Stalled';
  readonly status: 'True' | 'False';
  readonly reason: string;
  readonly message: string;
  readonly observedGeneration?: number;
  readonly lastTransitionTime: string;
}

export interface Status {
  readonly observedGeneration?: number;
  readonly conditions?: readonly Condition[];
  readonly storeName?: string;
  // The rest are a Store's.
  readonly streamArn?: string;
  readonly tagKeys?: readonly string[];
  readonly backlog?: number;
  readonly retrying?: number;
  readonly parked?: number;
}

export interface Resource<K extends Kind = Kind> extends KubeObject {
  readonly kind: K;
  /** Only the fields that are read before the spec is parsed. */
  readonly spec?: {
    readonly storeRef?: string;
    readonly storeName?: string;
    readonly management?: string;
    readonly type?: string;
  };
  readonly status?: Status;
}

export type Declaration = Resource<'Lock' | 'Counter'>;

export type Informers = Readonly<Record<Kind, Informer<Resource>>>;

export function collectionPath(kind: Kind, namespace?: string): string {
  const scope = namespace === undefined ? '' : `/namespaces/${namespace}`;
  return `/apis/${API_VERSION}${scope}/${kind.toLowerCase()}s`;
}

export function objectPath({ kind, metadata }: Resource): string {
  return `${collectionPath(kind, metadata.namespace)}/${metadata.name}`;
}

/** The key of the Store that a Lock or Counter names. */
export function storeKeyOf({ metadata, spec }: Resource): string {
  return `${metadata.namespace}/${spec?.storeRef ?? DEFAULT_STORE}`;
}

export function declarationsOf(informers: Informers, storeKey: string): Declaration[] {
  const all = [...informers.Lock.list(), ...informers.Counter.list()] as Declaration[];
  return all.filter((declaration) => storeKeyOf(declaration) === storeKey);
}

/** Only these counters have entries, and so need the stream and the sweep. */
export function isQuota({ kind, spec }: Resource): boolean {
  return kind === 'Counter' && (spec?.type ?? 'Quota') === 'Quota';
}

export function isLeaving({ metadata }: Resource): boolean {
  return metadata.deletionTimestamp !== undefined;
}

export function hasFinalizer({ metadata }: Resource): boolean {
  return metadata.finalizers?.includes(FINALIZER) ?? false;
}

export function conditionOf(resource: Resource, type: Condition['type']): Condition | undefined {
  return resource.status?.conditions?.find((condition) => condition.type === type);
}

/** False for the operator's own writes, which would otherwise defeat its backoff. */
export function needsPass(before: Resource | undefined, after: Resource | undefined): boolean {
  if (!before || !after || (hasFinalizer(before) && !hasFinalizer(after))) return true;
  const fields = ['uid', 'generation', 'deletionTimestamp', 'annotations'] as const;
  return fields.some((field) => !isDeepStrictEqual(before.metadata[field], after.metadata[field]));
}
