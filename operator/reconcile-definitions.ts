// One pass covers all the Locks and Counters of a Store. That takes one read however many there
// are, and a broken store ties up one worker at most.
import { StoreError } from '../core/errors.ts';
import type { Definition } from '../core/definitions/types.ts';
import { toDefinition } from '../core/manifests/resource.ts';
import { retry } from '../core/retry.ts';
import {
  decodeDefinition,
  definitionKey,
  encodeDefinition,
  removeDefinition,
  saveDefinitions,
} from '../core/definitions/stored.ts';
import type { Item } from '../core/table.ts';
import { provideStore } from './default-store.ts';
import { FOREIGN_REASONS } from './ownership.ts';
import { declarationsOf, hasFinalizer, isLeaving, isQuota, type Declaration } from './resources.ts';
import { stateOf, type StoreState, type Term } from './term.ts';
import { problemWith, ready, stalled, verdictOn, type Verdict } from './verdict.ts';
import type { Next } from './work-queue.ts';

const CONCURRENT_REQUESTS = 8;

/** What kept each definition from being in the table as declared. */
type Problems = Map<Declaration, Verdict | undefined>;

export async function reconcileDefinitions(term: Term, key: string): Promise<Next> {
  const { informers, reporter } = term;
  const all = declarationsOf(informers, key);
  const live = all.filter((it) => !isLeaving(it));
  const leaving = all.filter((it) => isLeaving(it) && hasFinalizer(it));

  if (!informers.Store.get(key)) {
    await forEach(leaving, (it) => reporter.setFinalizer(it, false));
    if (live.length === 0) return 'done';
    const problem = await provideStore(term, key);
    if (problem) await forEach(live, (it) => reporter.report(it, problem));
    return problem ? 'retry' : 'done';
  }
  const state = stateOf(term, key);
  // Every pass over the Store asks for one here, which also makes the resync.
  if (!state) return 'done';

  let settled = true;
  await forEach(live, (it) => reporter.setFinalizer(it, true));
  const problems: Problems = state.blocked ? new Map() : await sync(term, key, state, live);
  await forEach(live, async (it) => {
    const problem = problems.get(it);
    if (problem) settled = false;
    const verdict = problem ?? inherited(term, key, state, it) ?? declared(state, it);
    const fields = problem || !problems.has(it) ? {} : { storeName: state.connection.name };
    await reporter.report(it, verdict, fields);
  });
  // One by one, since each removal also writes the store's revision.
  for (const it of leaving) {
    const problem = await withdraw(term, key, state, it);
    if (problem) settled = false;
    await (problem ? reporter.report(it, problem) : reporter.setFinalizer(it, false));
  }
  return settled ? 'done' : 'retry';
}

async function sync(
  { runtime }: Term,
  key: string,
  { connection, shared }: StoreState,
  live: readonly Declaration[],
): Promise<Problems> {
  const problems: Problems = new Map(live.map((it) => [it, undefined]));
  const wanted = new Map<Declaration, Definition>();
  for (const it of live) {
    try {
      wanted.set(it, toDefinition(it.kind, it.metadata.name, it.spec));
    } catch (error) {
      problems.set(it, verdictOn(error));
    }
  }
  const table = connection.locks;
  const save = (definitions: Definition[]): Promise<unknown> =>
    saveDefinitions({ runtime, table }, definitions, { source: sourceOf(key) });
  try {
    if (shared) {
      const items = await retry(runtime, () =>
        table.getMany([...wanted.values()].map(definitionKey)),
      );
      for (const [at, [it, definition]] of [...wanted].entries()) {
        problems.set(it, await problemWith(async () => compare(definition, items[at])));
      }
      return problems;
    }
    await save([...wanted.values()]).catch(async (error: unknown) => {
      if (error instanceof StoreError) throw error;
      // One definition is at fault, and must not keep the others out.
      for (const [it, one] of wanted) problems.set(it, await problemWith(() => save([one])));
    });
  } catch (error) {
    for (const it of wanted.keys()) problems.set(it, verdictOn(error));
  }
  return problems;
}

function compare(definition: Definition, item: Item | undefined): void {
  const what = `${definition.kind} ${definition.name}`;
  if (!item) {
    throw stalled('NotDeclared', `the store is Shared; declare ${what} where it is managed`);
  }
  const stored = encodeDefinition(decodeDefinition(item).definition);
  if (stored === encodeDefinition(definition)) return;
  throw stalled(
    'Differs',
    `the store is Shared, and ${what} is declared otherwise where it is managed; in force is ${stored}`,
  );
}

async function withdraw(
  term: Term,
  key: string,
  state: StoreState,
  it: Declaration,
): Promise<Verdict | undefined> {
  const { blocked, shared, connection } = state;
  if (shared) return undefined;
  if (blocked) {
    const neverWritten = it.status?.storeName === undefined;
    const notOurs = [...FOREIGN_REASONS, 'NotFound', 'GlobalTable'].includes(blocked.reason);
    return neverWritten || notOurs ? undefined : inherited(term, key, state, it);
  }
  const store = { runtime: term.runtime, table: connection.locks };
  const id = { kind: it.kind, name: it.metadata.name };
  return problemWith(() => removeDefinition(store, id, sourceOf(key)));
}

/** A trouble of the Store that matters to this Lock or Counter. */
function inherited(
  { settings }: Term,
  key: string,
  { blocked, shared, streamProblem }: StoreState,
  it: Declaration,
): Verdict | undefined {
  const problem = blocked ?? (isQuota(it) ? streamProblem : undefined);
  if (problem) {
    return {
      state: problem.state,
      reason: problem.reason,
      message: `Store ${key}: ${problem.message}`,
    };
  }
  if (shared || settings.functions || !isQuota(it)) return undefined;
  return stalled(
    'NoFunctions',
    'a Quota needs the count and redrive functions; deploy them, and give the operator ' +
      '--count-function and --redrive-function',
  );
}

function declared({ connection }: StoreState, { kind }: Declaration): Verdict {
  return ready(`the ${kind} is declared in store ${connection.name}`);
}

function sourceOf(storeKey: string): string {
  return `the operator, for Store ${storeKey}`;
}

/** A few at a time. Every item has its turn before the first failure is thrown. */
async function forEach<T>(items: readonly T[], work: (item: T) => Promise<void>): Promise<void> {
  const remaining = items.values();
  const errors: unknown[] = [];
  const worker = async (): Promise<void> => {
    for (const item of remaining) await work(item).catch((error: unknown) => errors.push(error));
  };
  await Promise.all(Array.from({ length: CONCURRENT_REQUESTS }, worker));
  if (errors.length > 0) throw errors[0];
}
