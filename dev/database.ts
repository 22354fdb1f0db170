// Ordered maps in memory that change only in all-or-nothing steps. A step is synchronous, so no
// request ever sees half of another one, and nothing needs a lock.
import { createRequire } from 'node:module';

import type SortedBTree from 'sorted-btree';

const { default: BTree } = createRequire(import.meta.url)('sorted-btree') as typeof SortedBTree;
type Tree = InstanceType<typeof BTree<string, unknown>>;

/** `value` is undefined for a deletion. */
export interface Edit {
  readonly space: string;
  readonly key: string;
  readonly value: unknown;
}

export interface Range {
  readonly gt?: string;
  readonly gte?: string;
  readonly lt?: string;
  readonly lte?: string;
  readonly reverse?: boolean;
}

/** One named map. A stored value is never modified in place. */
export interface Space<T> {
  get(key: string): T | undefined;
  set(key: string, value: T | undefined): void;
  /** The space must not change while this is being read. */
  entries(range?: Range): Generator<readonly [string, T]>;
  clear(): void;
}

export class Database {
  readonly #trees = new Map<string, Tree>();
  readonly #onCommit: (edits: readonly Edit[]) => void;
  #step: (Edit & { readonly before: unknown })[] | undefined;

  constructor(saved: Iterable<Edit> = [], onCommit: (edits: readonly Edit[]) => void = () => {}) {
    for (const { space, key, value } of saved) this.#store(space, key, value);
    this.#onCommit = onCommit;
  }

  /** Keeps every edit that `step` makes or, when it throws, none. */
  atomically<T>(step: () => T): T {
    if (this.#step) throw new Error('steps do not nest');
    const edits: (Edit & { readonly before: unknown })[] = (this.#step = []);
    try {
      const result = step();
      if (edits.length > 0) this.#onCommit(edits);
      return result;
    } catch (error) {
      for (const { space, key, before } of edits.reverse()) this.#store(space, key, before);
      throw error;
    } finally {
      this.#step = undefined;
    }
  }

  space<T>(space: string): Space<T> {
    const get = (key: string): T | undefined => this.#trees.get(space)?.get(key) as T | undefined;
    const set = (key: string, value: T | undefined): void => {
      if (!this.#step) throw new Error(`${space} was edited outside a step`);
      this.#step.push({ space, key, value, before: get(key) });
      this.#store(space, key, value);
    };
    return {
      get,
      set,
      entries: (range = {}) => within<T>(this.#trees.get(space), range),
      clear: () =>
        this.#trees
          .get(space)
          ?.keysArray()
          .forEach((key) => set(key, undefined)),
    };
  }

  #store(space: string, key: string, value: unknown): void {
    let tree = this.#trees.get(space);
    if (!tree) this.#trees.set(space, (tree = new BTree<string, unknown>(undefined, byText)));
    if (value === undefined) tree.delete(key);
    else tree.set(key, value);
  }
}

function byText(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

function* within<T>(tree: Tree | undefined, range: Range): Generator<readonly [string, T]> {
  if (!tree) return;
  const low = range.gte ?? range.gt;
  const high = range.lte ?? range.lt;
  for (const entry of range.reverse ? tree.entriesReversed(high) : tree.entries(low)) {
    const [key] = entry;
    if ((low !== undefined && key < low) || (high !== undefined && key > high)) return;
    if (key !== range.gt && key !== range.lt) yield entry as [string, T];
  }
}
