// Definitions as items of the locks table. They share one partition with a revision item, which
// changes in the same transaction as any of them, so one read tells whether anything changed.
import { all, is, missing, missingOr } from '../clauses.ts';
import { nextRevision, type Replacement } from './revision.ts';
import type { Definition } from './types.ts';
import { quote, TallylockError } from '../errors.ts';
import { checkFormat, FORMAT, joinKey, knownFormat, splitKey } from '../format.ts';
import { backoffMs, retry } from '../retry.ts';
import { sleep, type Runtime } from '../runtime.ts';
import type { Item, ItemKey, Table, Write } from '../table.ts';

const DEFINITIONS_PK = 'definitions';
export const REVISION_KEY: ItemKey = { pk: DEFINITIONS_PK, sk: 'revision' };

/** Inside a transaction's 100 actions and 4 MB. */
const MAX_WRITES = 99;
const MAX_WRITE_BYTES = 3_000_000;
const MAX_RACES = 8;

const NEWEST_FORMAT = 2;

export type DefinitionId = Pick<Definition, 'kind' | 'name'>;

export interface StoredDefinition {
  readonly definition: Definition;
  /** Who wrote it, in that writer's own words. */
  readonly source: string | undefined;
}

export type SaveOutcome = 'created' | 'changed' | 'unchanged';

interface Planned {
  readonly write: Write;
  /** The item that a put replaces. */
  readonly before?: Item;
}

export interface DefinitionTable {
  readonly runtime: Runtime;
  readonly table: Table;
}

export function definitionKey({ kind, name }: DefinitionId): ItemKey {
  return { pk: DEFINITIONS_PK, sk: joinKey(kind, name) };
}

/** Every definition item, undecoded, so that one of a newer format spoils no other. */
export async function readDefinitionItems(
  table: Table,
): Promise<{ kind: string; name: string; item: Item }[]> {
  const found = [];
  let after: Item | undefined;
  do {
    const page = await table.query({ pk: DEFINITIONS_PK, after });
    for (const item of page.items) {
      const [kind = '', name] = splitKey(String(item.sk));
      if (name !== undefined) found.push({ kind, name, item });
    }
    after = page.next;
  } while (after);
  return found;
}

/**
 * A definition is stored in the oldest format that has all the fields that it uses. So a release
 * refuses exactly the Locks and Counters whose rules it would not enforce.
 */
function formatOf(definition: Definition): number {
  if (definition.kind === 'Lock') return FORMAT;
  const { enforcement, plans, adjustable, period, warnAt, start } = definition;
  const newer = enforcement === 'Observe' || plans || adjustable || period || warnAt || start;
  return newer ? NEWEST_FORMAT : FORMAT;
}

export function decodeDefinition(item: Item): StoredDefinition {
  checkFormat(item, NEWEST_FORMAT);
  const stored = JSON.parse(String(item.definition));
  const map = stored.kind === 'Lock' ? 'groupPermits' : 'overrides';
  const plans = stored.plans && { plans: new Map(stored.plans) };
  const definition: Definition = { ...stored, [map]: new Map(stored[map]), ...plans };
  return { definition, source: item.source as string | undefined };
}

/** Equal definitions give equal text. Maps become pairs, so any key is safe. */
export function encodeDefinition(definition: Definition): string {
  const byKey = ([a]: [string, unknown], [b]: [string, unknown]): number => (a < b ? -1 : 1);
  return JSON.stringify(Object.fromEntries(Object.entries(definition).sort(byKey)), (_, value) =>
    value instanceof Map ? [...value].sort(byKey) : value,
  );
}

export async function readDefinition(
  { runtime, table }: DefinitionTable,
  id: DefinitionId,
): Promise<StoredDefinition | undefined> {
  const item = await retry(runtime, () => table.get(definitionKey(id)));
  return item && decodeDefinition(item);
}

export interface SaveOptions {
  readonly source?: string;
  /** Sees each stored definition that is about to be replaced, and may throw to keep it. */
  readonly beforeReplace?: (stored: StoredDefinition) => void;
}

/**
 * Writes the definitions that differ from the stored ones, and none if any of them would change
 * an immutable field. Outcomes are in the order of `definitions`.
 */
export async function saveDefinitions(
  store: DefinitionTable,
  definitions: readonly Definition[],
  options: SaveOptions = {},
): Promise<SaveOutcome[]> {
  const { runtime, table } = store;
  let outcomes: SaveOutcome[] | undefined;
  for (let races = 0; races < MAX_RACES; races++) {
    const items = await retry(runtime, () => table.getMany(definitions.map(definitionKey)));
    const writes = definitions.map((definition, at) => planSave(definition, items[at], options));
    outcomes ??= writes.map((write, at) =>
      write ? (items[at] ? 'changed' : 'created') : 'unchanged',
    );
    const needed = writes.flatMap((write, at) => (write ? { write, before: items[at] } : []));
    if (await commit(store, needed)) return outcomes;
  }
  throw new TallylockError(
    'unavailable',
    `another writer keeps changing the same definitions in table ${table.name}; try again`,
  );
}

/** With a `source`, leaves a definition that another source wrote. Says whether it removed one. */
export async function removeDefinition(
  store: DefinitionTable,
  id: DefinitionId,
  source?: string,
): Promise<boolean> {
  const stored = await readDefinition(store, id);
  if (!stored || (source !== undefined && stored.source !== source)) return false;
  const when = source === undefined ? undefined : is('source', '=', source);
  return commit(store, [{ write: { op: 'delete', key: definitionKey(id), when } }]);
}

export class ImmutableFieldError extends TallylockError {
  readonly id: DefinitionId;

  constructor(id: DefinitionId, field: string, stored: string | boolean) {
    super(
      'failed_precondition',
      `${id.kind} ${quote(id.name)}: spec.${field}: cannot change from ${stored} once it is ` +
        `stored; declare a ${id.kind} with another name`,
    );
    this.id = id;
  }
}

function planSave(
  definition: Definition,
  item: Item | undefined,
  { source, beforeReplace }: SaveOptions,
): Write | undefined {
  const text = encodeDefinition(definition);
  if (item) {
    const stored = decodeDefinition(item);
    if (item.definition === text && stored.source === source) return undefined;
    beforeReplace?.(stored);
    const wanted = immutableFields(definition);
    for (const [field, before] of Object.entries(immutableFields(stored.definition))) {
      if (wanted[field] !== before) throw new ImmutableFieldError(definition, field, before);
    }
  }
  return {
    op: 'put',
    key: definitionKey(definition),
    item: { v: formatOf(definition), definition: text, source },
    when: item ? is('definition', '=', String(item.definition)) : missing('pk'),
  };
}

function immutableFields(definition: Definition): Record<string, string | boolean> {
  if (definition.kind === 'Lock') return { hierarchical: definition.hierarchical };
  const { type, period = 'none', timeZone = 'UTC' } = definition;
  return { type, period, timeZone };
}

/** False when another writer changed one of the same definitions. */
async function commit(store: DefinitionTable, planned: readonly Planned[]): Promise<boolean> {
  for (const batch of batches(planned)) if (!(await commitBatch(store, batch))) return false;
  return true;
}

async function commitBatch(store: DefinitionTable, batch: readonly Planned[]): Promise<boolean> {
  const { runtime, table } = store;
  const replacements = batch.map(({ write, before }): Replacement => ({
    sk: write.key.sk,
    before,
    after: write.op === 'put' ? write.item : undefined,
  }));
  for (let races = 1; ; races++) {
    // A random revision stays telling when the table is restored or made anew.
    const revision = runtime.random.id(22);
    let last: Write = {
      op: 'put',
      key: REVISION_KEY,
      item: { v: FORMAT, revision },
      when: knownFormat,
    };
    // A writer that keeps losing goes without the history, and sidecars then read everything.
    if (races < MAX_RACES) {
      const seen = await retry(runtime, () => table.get(REVISION_KEY));
      const unchanged = missingOr('revision', '=', seen?.revision ?? '');
      const item = nextRevision(seen, revision, replacements);
      last = { ...last, item, when: all(knownFormat, unchanged) };
    }
    const actions = [...batch.map(({ write }) => write), last];
    const result = await retry(runtime, () => table.transact(actions, revision));
    if (result.applied) return true;
    for (const { index, item } of result.failed) {
      if (item) checkFormat(item, NEWEST_FORMAT);
      if (index < batch.length) return false;
    }
    await sleep(runtime.clock, backoffMs(runtime, races));
  }
}

function* batches(planned: readonly Planned[]): Generator<Planned[]> {
  let batch: Planned[] = [];
  let bytes = 0;
  for (const each of planned) {
    const size = Buffer.byteLength(JSON.stringify(each.write));
    if (batch.length === MAX_WRITES || bytes + size > MAX_WRITE_BYTES) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(each);
    bytes += size;
  }
  if (batch.length > 0) yield batch;
}
