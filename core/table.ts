// The store port: a table of items that change by conditional write. Conditions and changes are
// data, so the protocols state them here and any store can carry them out.

/** A whole number beyond 2^53 is read back as a bigint, any other number as a number. */
export type Value = string | number | bigint | boolean | readonly Value[] | Item;

/** An attribute that is undefined is not stored. */
export interface Item {
  readonly [attribute: string]: Value | undefined;
}

export interface ItemKey {
  readonly pk: string;
  readonly sk: string;
}

/** An attribute, or the steps down into nested maps. Names are literal: a dot is just a dot. */
export type Path = string | readonly string[];

export type Comparison = '=' | '<' | '<=' | '>' | '>=';

export type Condition =
  | { readonly op: 'exists' | 'missing'; readonly path: Path }
  /** False when the attribute is missing or of another type. */
  | { readonly op: Comparison; readonly path: Path; readonly value: Value }
  | { readonly op: 'all' | 'any'; readonly of: readonly Condition[] }
  | { readonly op: 'not'; readonly of: Condition };

/** Every change of one write reads the item as it was before that write. */
export type Change =
  | { readonly op: 'set'; readonly path: Path; readonly value: Value }
  | { readonly op: 'remove'; readonly path: Path }
  /** path = (from ?? otherwise) + plus */
  | {
      readonly op: 'derive';
      readonly path: Path;
      readonly from: Path;
      readonly otherwise: Value;
      readonly plus?: number | bigint;
    };

export type Write = { readonly key: ItemKey; readonly when?: Condition } & (
  | { readonly op: 'put'; readonly item: Item }
  /** Creates the item when there is none. */
  | { readonly op: 'update'; readonly changes: readonly Change[] }
  | { readonly op: 'delete' }
);

export interface Check {
  readonly op: 'check';
  readonly key: ItemKey;
  readonly when: Condition;
}

export interface WriteResult {
  /** False when the condition did not hold. */
  readonly applied: boolean;
  /** The item as it stands after this request, with its key. */
  readonly item: Item | undefined;
}

export type TransactionResult =
  | { readonly applied: true }
  /** One element per action whose condition did not hold. */
  | {
      readonly applied: false;
      readonly failed: readonly { readonly index: number; readonly item: Item | undefined }[];
    };

export interface Query {
  /** A sparse index of the table. Indexes lag, and `pk` and `after` then name its keys. */
  readonly index?: string;
  readonly pk: string;
  readonly skPrefix?: string;
  readonly limit?: number;
  readonly after?: Item;
}

export interface Scan {
  readonly pkPrefix: string;
  readonly limit?: number;
  readonly after?: Item;
}

export interface Page {
  /** May be empty although more follows. */
  readonly items: readonly Item[];
  readonly next: Item | undefined;
}

/**
 * Each call is one attempt with a deadline, and fails with a `StoreError`. Nothing is resent
 * behind the caller's back: only the protocol knows whether a write is safe to repeat.
 * Reads are strongly consistent, except through an index or where `eventual` is asked for.
 */
export interface Table {
  readonly name: string;
  /** An eventual read costs half, and may miss the writes of the last moments. */
  get(key: ItemKey, consistency?: 'eventual'): Promise<Item | undefined>;
  /** In the order of `keys`. Not a snapshot. A `PartialRead` error has what was read. */
  getMany(keys: readonly ItemKey[]): Promise<(Item | undefined)[]>;
  query(query: Query): Promise<Page>;
  scan(scan: Scan): Promise<Page>;
  write(write: Write): Promise<WriteResult>;
  /** At most 100 actions, one per item. Sent again with the same `token`, it applies once. */
  transact(actions: readonly (Write | Check)[], token?: string): Promise<TransactionResult>;
}
