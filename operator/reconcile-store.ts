import { parseSpec } from '../core/manifests/resource.ts';
import { deleteStore } from './aws/store-deletion.ts';
import { ensureMappings, ensureQueues, streamOf } from './aws/store-stream.ts';
import { secureTables, tableSteps, type StorePlan, type Tables } from './aws/store-tables.ts';
import { keyOf } from './kube.ts';
import { FOREIGN_REASONS, isAllowed } from './ownership.ts';
import {
  conditionOf,
  declarationsOf,
  hasFinalizer,
  isLeaving,
  type Declaration,
  type Resource,
  type Status,
} from './resources.ts';
import { ownerOf, storeNameOf } from './settings.ts';
import { stateOf, type StoreState, type Term } from './term.ts';
import {
  problemWith,
  provisioning,
  ready,
  verdictOn,
  waiting,
  type NotReady,
  type Verdict,
} from './verdict.ts';
import type { Next } from './work-queue.ts';

/** How often to look at something that AWS is working on. */
const POLL_MS = 3_000;

interface Outcome {
  readonly verdict: Verdict;
  readonly status?: Status;
}

export async function reconcileStore(term: Term, key: string): Promise<Next> {
  const { informers, reporter, settings } = term;
  const store = informers.Store.get(key);
  const known = stateOf(term, key);
  if (!known) forget(term, key);
  if (!store) {
    term.enqueue('definitions', key);
    return 'done';
  }
  const users = isLeaving(store) ? declarationsOf(informers, key) : [];
  if (isLeaving(store) && users.length === 0) return finalize(term, store);

  // Before anything is made, so that nothing can be orphaned.
  if (!isLeaving(store)) await reporter.setFinalizer(store, true);
  const storeName = storeNameOf(settings, store);
  const state: StoreState = known ?? {
    uid: store.metadata.uid,
    connection: term.connect(storeName),
    shared: false,
    blocked: provisioning('its tables have not been checked yet'),
    streamProblem: undefined,
    sweepProblem: undefined,
    queues: undefined,
  };
  const { verdict, status } = await converge(term, store, state);
  term.states.set(key, state);
  term.enqueue('definitions', key);
  if (!known) term.enqueue('sweeps', key);
  await reporter.report(store, isLeaving(store) ? inUse(users.map(nameOf)) : verdict, {
    ...status,
    storeName,
  });
  return verdict.state === 'ready' ? { afterMs: settings.resyncMs } : retryAfter(verdict);
}

async function converge(term: Term, store: Resource, state: StoreState): Promise<Outcome> {
  try {
    const plan = planFor(term, store);
    const tables = await secureTables(plan, (table) => warnOfLoss(term, store, table));
    const shared = plan.claim.mode === 'share';
    Object.assign(state, { shared, blocked: undefined });
    if (!shared) return await maintain(term, plan, tables, state);
    Object.assign(state, { streamProblem: undefined, sweepProblem: undefined, queues: undefined });
    const verdict = ready(`shares store ${plan.claim.storeName}, which is managed elsewhere`);
    return { verdict, status: { streamArn: streamOf(tables.counters) } };
  } catch (error) {
    const verdict = verdictOn(error);
    // A hiccup in AWS's control plane says nothing against tables that were fine a moment ago.
    if (state.blocked || verdict.reason !== 'AwsUnavailable') state.blocked = verdict;
    return { verdict };
  }
}

/** The Store will soon be Ready again, and nothing else would tell that its data is gone. */
async function warnOfLoss({ reporter }: Term, store: Resource, table: string): Promise<void> {
  // The status names a stream only once both tables have been there.
  if (!store.status?.streamArn) return;
  const message = `table ${table} was missing and has been created again, empty`;
  await reporter.event(store, 'Warning', 'Recreated', message);
}

async function maintain(
  { settings: { functions } }: Term,
  plan: StorePlan,
  tables: Tables,
  state: StoreState,
): Promise<Outcome> {
  const problems: (Verdict | undefined)[] = [];
  for (const step of tableSteps(plan, tables)) problems.push(await problemWith(step));
  const streamProblem = await problemWith(async () => {
    if (!functions) return;
    state.queues = await ensureQueues(plan);
    await ensureMappings(plan, functions, tables.counters, state.queues);
  });
  state.streamProblem = streamProblem;

  const found = [...problems, streamProblem, state.sweepProblem].filter((it) => it !== undefined);
  const made = functions ? 'tables, queues and mappings' : 'tables';
  const verdict =
    found.find((problem) => problem.state === 'stalled') ??
    found[0] ??
    ready(`the ${made} of store ${plan.claim.storeName} are in place`);
  // A key is forgotten only when it is known to be gone from every resource.
  const keys = new Set([...plan.spec.tags.keys(), ...(found[0] ? plan.tags.earlierKeys : [])]);
  const tagKeys = keys.size > 0 ? [...keys].sort() : undefined;
  return { verdict, status: { streamArn: streamOf(tables.counters), tagKeys } };
}

async function finalize(term: Term, store: Resource): Promise<Next> {
  const { reporter, settings } = term;
  if (!hasFinalizer(store)) return 'done';
  forget(term, keyOf(store));
  let deleted = false;
  const problem = await problemWith(async () => {
    const plan = planFor(term, store);
    deleted = plan.spec.deletionPolicy === 'Delete';
    if (!deleted) return;
    const sharers = sharersOf(term, plan);
    if (sharers.length > 0) throw inUse(sharers);
    await deleteStore(plan, settings.functions);
  });
  if (problem) {
    await reporter.report(store, problem);
    return retryAfter(problem);
  }
  const name = storeNameOf(settings, store);
  await (deleted
    ? reporter.event(store, 'Normal', 'Deleted', `deleted what it owned of store ${name}`)
    : reporter.event(store, 'Normal', 'Retained', `left store ${name} and its data in AWS`));
  await reporter.setFinalizer(store, false);
  return 'done';
}

function planFor({ aws, settings }: Term, store: Resource): StorePlan {
  const spec = parseSpec('Store', store.spec);
  const owner = ownerOf(settings, store);
  const storeName = storeNameOf(settings, store);
  const managedMode = spec.adopt ? 'adopt' : 'own';
  const mode = spec.management === 'Shared' ? 'share' : managedMode;
  const allowed = isAllowed(settings.allowances, owner.namespace, storeName);
  return {
    aws,
    spec,
    namePrefix: settings.namePrefix,
    claim: { owner, storeName, mode, allowed },
    tags: { owner, wanted: spec.tags, earlierKeys: store.status?.tagKeys ?? [] },
  };
}

function forget({ states, metrics }: Term, key: string): void {
  states.get(key)?.connection.close();
  states.delete(key);
  metrics.forgetStore(key);
}

function retryAfter(verdict: Verdict): Next {
  return verdict.reason === 'Provisioning' ? { afterMs: POLL_MS } : 'retry';
}

/** The Stores of this cluster that use these tables as Shared, and have been let in. */
function sharersOf({ informers }: Term, { claim }: StorePlan): string[] {
  return informers.Store.list()
    .filter(({ spec }) => spec?.management === 'Shared' && spec.storeName === claim.storeName)
    .filter((it) => !FOREIGN_REASONS.includes(conditionOf(it, 'Ready')?.reason ?? ''))
    .map((it) => `Store ${keyOf(it)}`);
}

function nameOf({ kind, metadata }: Declaration): string {
  return `${kind} ${metadata.name}`;
}

function inUse(users: readonly string[]): NotReady {
  const names = users.toSorted();
  const more = names.length > 5 ? ` and ${names.length - 5} more` : '';
  const list = names.slice(0, 5).join(', ') + more;
  return waiting('InUse', `deletion waits until nothing uses this Store; delete ${list}`);
}
