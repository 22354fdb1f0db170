import type { V1Pod } from '@kubernetes/client-node';
import { TallylockError } from '../../core/errors.ts';
import {
  addressPatch,
  hasSidecar,
  obstacle,
  sidecarPatch,
  type SidecarTemplate,
} from './inject.ts';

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
}

export function admit(
  { template, findStore }: Injector,
  { uid, namespace, operation, object: pod }: AdmissionRequest,
): AdmissionResponse {
  if (operation !== 'CREATE' || pod?.metadata?.labels?.[INJECT_LABEL] !== 'true') {
    return { uid, allowed: true };
  }
  const refuse = (why: string): AdmissionResponse => ({
    uid,
    allowed: false,
    status: { code: 400, message: `cannot add the Tallylock sidecar: ${why}` },
  });
  const why = obstacle(pod);
  if (why) return refuse(why);

  // Addresses first: the sidecar shifts the positions of the init containers.
  const patch = addressPatch(pod);
  if (!hasSidecar(pod)) {
    try {
      const store = findStore(namespace, pod.metadata.annotations?.[STORE_ANNOTATION]);
      patch.push(sidecarPatch(pod, template, store));
    } catch (error) {
      if (error instanceof TallylockError) return refuse(error.message);
      throw error;
    }
  }
  if (patch.length === 0) return { uid, allowed: true };
  const encoded = Buffer.from(JSON.stringify(patch)).toString('base64');
  return { uid, allowed: true, patchType: 'JSONPatch', patch: encoded };
}
