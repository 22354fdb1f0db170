import { API_VERSION } from '../core/manifests/resource.ts';
import { sleep } from '../core/runtime.ts';
import { CONFLICT, ignoring, KubeError } from './kube.ts';
import { collectionPath, DEFAULT_STORE } from './resources.ts';
import type { Term } from './term.ts';
import { stalled, type Verdict } from './verdict.ts';

/** One `kubectl apply` may bring a Lock just before its Store, whose name could not be set later. */
const GRACE_MS = 2_000;

/** For a Store that is named but missing: creates the default one, or says what is wrong. */
export async function provideStore(term: Term, key: string): Promise<Verdict | undefined> {
  const { runtime, kube, informers, signal } = term;
  const [namespace, name] = key.split('/');
  await sleep(runtime.clock, GRACE_MS, signal);
  if (informers.Store.get(key)) return undefined;
  if (name !== DEFAULT_STORE) {
    return stalled('StoreNotFound', `spec.storeRef names Store ${key}, which does not exist`);
  }
  const store = { apiVersion: API_VERSION, kind: 'Store', metadata: { name }, spec: {} };
  try {
    await kube.request('POST', collectionPath('Store', namespace), store).catch(ignoring(CONFLICT));
    return undefined;
  } catch (error) {
    if (!(error instanceof KubeError) || error.status >= 429) throw error;
    return stalled('StoreNotFound', `could not create Store ${key}: ${error.message}`);
  }
}
