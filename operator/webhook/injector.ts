// Answers the webhook's questions about a namespace from the operator's copies of its objects.
import type { V1LimitRange } from '@kubernetes/client-node';
import type { LockDefinition } from '../../core/definitions/types.ts';
import { toDefinition } from '../../core/manifests/resource.ts';
import type { Informer } from '../informer.ts';
import type { KubeObject } from '../kube.ts';
import { DEFAULT_STORE, isLeaving, type Informers } from '../resources.ts';
import { pendingForPod, storeForPod, type Settings } from '../settings.ts';
import type { Injector } from './admission.ts';
import type { SidecarTemplate } from './inject.ts';

export type LimitRange = KubeObject & Pick<V1LimitRange, 'spec'>;

export function createInjector(
  settings: Settings,
  template: SidecarTemplate,
  informers: Informers,
  ranges: Informer<LimitRange>,
): Injector {
  function listed(): Informers {
    if ([...Object.values(informers), ranges].every((it) => it.synced)) return informers;
    throw new Error("the cluster's objects have not been listed yet");
  }
  return {
    template,
    findStore: (namespace, storeRef) => storeForPod(settings, listed().Store, namespace, storeRef),
    findPending: (namespace, storeRef) => pendingForPod(listed(), namespace, storeRef),
    findLock(namespace, name) {
      const lock = listed().Lock.get(`${namespace}/${name}`);
      if (!lock || isLeaving(lock)) return undefined;
      const definition = toDefinition('Lock', name, lock.spec) as LockDefinition;
      return { definition, storeRef: lock.spec?.storeRef ?? DEFAULT_STORE };
    },
    findLimits: (namespace) =>
      ranges
        .list()
        .flatMap(({ metadata, spec }) =>
          metadata.namespace === namespace ? (spec?.limits ?? []) : [],
        ),
  };
}
