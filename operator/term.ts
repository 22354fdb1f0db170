// What the three reconcilers share while this replica leads. All three are keyed by Store.
import type { Runtime } from '../core/runtime.ts';
import type { Store } from '../store/connect.ts';
import type { Aws } from './aws/clients.ts';
import type { Queues } from './aws/store-stream.ts';
import type { Kube } from './kube.ts';
import type { Metrics } from './metrics.ts';
import type { Reporter } from './reporter.ts';
import type { Informers } from './resources.ts';
import type { Settings } from './settings.ts';
import type { Verdict } from './verdict.ts';

/**
 * What this term's last pass over a Store found. The other reconcilers go by this and not by the
 * Store's status, so they write only to tables whose tags this process has seen.
 */
export interface StoreState {
  readonly uid: string;
  readonly connection: Store;
  shared: boolean;
  /** Why the tables must not be used. */
  blocked: Verdict | undefined;
  /** Why the stream does not reach the functions. */
  streamProblem: Verdict | undefined;
  /** Why AWS refused the last sweep. */
  sweepProblem: Verdict | undefined;
  queues: Queues | undefined;
}

export interface Term {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly signal: AbortSignal;
  readonly kube: Kube;
  readonly aws: Aws;
  readonly informers: Informers;
  readonly reporter: Reporter;
  readonly metrics: Metrics;
  readonly states: Map<string, StoreState>;
  connect(storeName: string): Store;
  enqueue(queue: 'stores' | 'definitions' | 'sweeps', storeKey: string): void;
}

/** Nothing until the Store that now has this key has had a pass. */
export function stateOf({ states, informers }: Term, key: string): StoreState | undefined {
  const state = states.get(key);
  return state?.uid === informers.Store.get(key)?.metadata.uid ? state : undefined;
}
