// One table as DynamoDB's servers see it: each request takes effect at one instant.
import { StoreError } from '../../../core/errors.ts';
import type {
  Check,
  Item,
  ItemKey,
  Page,
  Query,
  Scan,
  TransactionResult,
  Write,
  WriteResult,
} from '../../../core/table.ts';
import type { Limits } from '../../rig/capacity.ts';
import type { World } from '../world/world.ts';
import {
  billedBytes,
  checkChanges,
  holds,
  refuse,
  same,
  sizeOf,
  stored,
  updated,
} from './items.ts';
import { Meter, type Written } from './meter.ts';

export type Action = Write | Check;

/** Hears of the items that one request changed, once all of them have. */
export type ChangeListener = (changed: readonly ItemKey[]) => void;

const MAX_BATCH_KEYS = 100;
const TOKEN_LIFE_MS = 600_000;
const MAX_INDEX_LAG_MS = 5_000;

const idOf = ({ pk, sk }: ItemKey): string => `${pk}\0${sk}`;

export class MemoryTable {
  readonly name: string;
  readonly items = new Map<string, Item>();
  readonly listeners: ChangeListener[] = [];
  /** Set on a table with capacity. */
  readonly meter: Meter | undefined;
  /** The longest that a transaction keeps other writes away from its items. */
  transactionMs = 3;
  readonly #world: World;
  /** The sort keys under each partition key, in order. */
  readonly #sortKeys = new Map<string, string[]>();
  /** The ids of the items under each partition key of the index. */
  readonly #indexIds = new Map<unknown, Set<string>>();
  readonly #tokens = new Map<string, { at: number; actions: readonly Action[] }>();
  /** Until when a transaction keeps other writes away from an item. */
  readonly #busyUntil = new Map<string, number>();
  readonly #reapAt = new Map<string, number>();
  /** What recent writes replaced, oldest first, for an index that lags. */
  readonly #undo: { at: number; id: string; old: Item | undefined }[] = [];

  constructor(world: World, name: string, limits?: Limits) {
    this.#world = world;
    this.name = name;
    this.meter = limits && new Meter(world, name, limits);
  }

  /** A request for one item. */
  read(key: ItemKey, consistent = true): Item | undefined {
    const item = this.get(key);
    this.meter?.read(key.pk, [item], consistent);
    return item;
  }

  /** One `BatchGetItem`: it leaves out what is throttled, and fails if that is everything. */
  readSome(keys: readonly ItemKey[]): Map<ItemKey, Item | undefined> {
    const read = new Map<ItemKey, Item | undefined>();
    let refusal: unknown;
    for (const key of keys.slice(0, MAX_BATCH_KEYS)) {
      try {
        read.set(key, this.read(key));
      } catch (error) {
        refusal = error;
      }
    }
    if (read.size === 0) throw refusal;
    if (refusal) this.#world.reach('batch read in part');
    return read;
  }

  /** A look from outside, which costs nothing. */
  get(key: ItemKey): Item | undefined {
    const [pk, sk] = [Buffer.byteLength(key.pk), Buffer.byteLength(key.sk)];
    if (pk === 0 || pk > 2048 || sk === 0 || sk > 1024) throw refuse('a key is empty or too long');
    return this.items.get(idOf(key));
  }

  query({ index, pk, skPrefix = '', limit, after }: Query): Page {
    if (index !== undefined && index !== 'unfinished') throw refuse(`there is no index ${index}`);
    const found = index
      ? this.#indexed(pk).filter(({ upk, usk }) => upk === pk && String(usk).startsWith(skPrefix))
      : this.#first(pk, skPrefix, limit, after);
    const page = this.#page(found, index ? ['usk', 'pk', 'sk'] : ['sk'], limit, after);
    this.meter?.read(pk, page.items, !index);
    return page;
  }

  scan({ pkPrefix, limit, after }: Scan): Page {
    const { items, next } = this.#page([...this.items.values()], ['pk', 'sk'], limit, after);
    this.meter?.read(String(items[0]?.pk), items);
    return { items: items.filter((item) => String(item.pk).startsWith(pkPrefix)), next };
  }

  write(write: Write): WriteResult {
    this.#admit(write);
    const old = this.get(write.key);
    const applied = !write.when || holds(write.when, old);
    const item = applied ? this.#outcome(write) : old;
    this.meter?.write([{ pk: write.key.pk, before: old, after: item }], false);
    if (applied) this.#commit([write.key], [item]);
    return { applied, item };
  }

  transact(actions: readonly Action[], token?: string): TransactionResult {
    const { now, dice } = this.#world;
    const ids = new Set(actions.map((action) => idOf(action.key)));
    if (ids.size < actions.length) throw refuse('a transaction has two actions on one item');
    if (ids.size < 1 || ids.size > 100) throw refuse(`a transaction has ${ids.size} actions`);
    if (token !== undefined && token.length > 36) throw refuse('a transaction token is too long');
    const first = token === undefined ? undefined : this.#tokens.get(token);
    if (first && now - first.at < TOKEN_LIFE_MS) {
      if (same(first.actions as never, actions as never)) return { applied: true };
      throw refuse('a transaction token came back with other actions');
    }
    try {
      for (const action of actions) this.#admit(action);
    } catch (conflict) {
      this.meter?.write(this.#written(actions), true);
      throw conflict;
    }
    const failed = actions.flatMap(({ key, when }, index) =>
      when && !holds(when, this.get(key)) ? [{ index, item: this.get(key) }] : [],
    );
    const outcomes = failed.length > 0 ? undefined : actions.map((action) => this.#outcome(action));
    this.meter?.write(this.#written(actions, outcomes), true);
    const until = now + dice.between(0, this.transactionMs);
    for (const id of ids) this.#busyUntil.set(id, until);
    if (!outcomes) return { applied: false, failed };
    if (sizeOf(outcomes as Item[]) > 4 * 2 ** 20) throw refuse('a transaction passes 4 MB');
    this.#commit(
      actions.map(({ key }) => key),
      outcomes,
    );
    if (token !== undefined) this.#tokens.set(token, { at: now, actions });
    return { applied: true };
  }

  /** Puts every item back as it was when `backup` was copied from `items`. */
  restore(backup: ReadonlyMap<string, Item>): void {
    for (const [id, { pk, sk }] of new Map([...this.items, ...backup])) {
      this.#replace({ pk, sk } as ItemKey, backup.get(id));
    }
  }

  /** Without outcomes, of a transaction that was cancelled. */
  #written(actions: readonly Action[], outcomes?: readonly (Item | undefined)[]): Written[] {
    return actions.map(({ key }, index) => {
      const before = this.get(key);
      return { pk: key.pk, before, after: outcomes ? outcomes[index] : before };
    });
  }

  #admit(action: Action): void {
    if (action.op === 'update') checkChanges(action.changes);
    if (this.#world.now >= (this.#busyUntil.get(idOf(action.key)) ?? 0)) return;
    this.#world.reach('write met a running transaction');
    throw new StoreError('conflict', `a transaction is running on an item of ${this.name}`);
  }

  #outcome(action: Action): Item | undefined {
    const { pk, sk } = action.key;
    const old = this.get(action.key);
    if (action.op === 'check') return old;
    if (action.op === 'delete') return undefined;
    const item =
      action.op === 'put'
        ? { ...(stored(action.item) as Item), pk, sk }
        : updated(old ?? { pk, sk }, action.changes);
    if (billedBytes(item) > 400 * 1024) throw refuse('an item passes 400 KB');
    return item;
  }

  #commit(keys: readonly ItemKey[], items: readonly (Item | undefined)[]): void {
    const changed = keys.filter((key, index) => this.#replace(key, items[index]));
    if (changed.length > 0) for (const listener of this.listeners) listener(changed);
  }

  #replace(key: ItemKey, item: Item | undefined): boolean {
    const id = idOf(key);
    const old = this.items.get(id);
    if (same(old, item)) return false;
    if (item) this.items.set(id, item);
    else this.items.delete(id);
    const sortKeys = this.#sortKeys.get(key.pk) ?? [];
    this.#sortKeys.set(key.pk, sortKeys);
    if (!item) sortKeys.splice(sortKeys.indexOf(key.sk), 1);
    else if (!old) sortKeys.splice(sortKeys.findLastIndex((sk) => sk < key.sk) + 1, 0, key.sk);
    const ids = this.#indexIds;
    if (item?.upk) ids.set(item.upk, (ids.get(item.upk) ?? new Set<string>()).add(id));
    this.#world.note('store', item ?? `deleted ${key.pk} ${key.sk}`);
    if (old?.upk ?? item?.upk) this.#undo.push({ at: this.#world.now, id, old });
    this.#reapLater(key);
    return true;
  }

  /** TTL deletes some items the moment that it may, some later, and some never. */
  #reapLater(key: ItemKey): void {
    const world = this.#world;
    const id = idOf(key);
    const dueAt = (): number => Number(this.items.get(id)?.expires) * 1000 - world.epochMs;
    const at = dueAt();
    if (!(at < (this.#reapAt.get(id) ?? Infinity))) return;
    this.#reapAt.set(id, at);
    world.scheduler.after(at - world.now + world.dice.spread(1, 10_000), () => {
      this.#reapAt.delete(id);
      if (!(dueAt() < world.now)) this.#reapLater(key);
      else if (world.strikes('TTL deletion')) this.#commit([key], [undefined]);
    });
  }

  /** No more than a page can show. */
  #first(pk: string, skPrefix: string, limit = Infinity, after?: Item): Item[] {
    const found: Item[] = [];
    for (const sk of this.#sortKeys.get(pk) ?? []) {
      if (found.length >= limit) break;
      if (sk.startsWith(skPrefix) && (!after || sk > String(after.sk)))
        found.push(this.get({ pk, sk })!);
    }
    return found;
  }

  /** Items that have gone or moved are forgotten here, when they are first missed. */
  #under(upk: string): Map<string, Item> {
    const ids = this.#indexIds.get(upk) ?? new Set<string>();
    const found = new Map<string, Item>();
    for (const id of ids) {
      const item = this.items.get(id);
      if (item?.upk === upk) found.set(id, item);
      else ids.delete(id);
    }
    return found;
  }

  #indexed(upk: string): Item[] {
    const world = this.#world;
    const view: Map<string, Item | undefined> = this.#under(upk);
    if (this.#undo.length > 0 && world.strikes('stale index read')) {
      const since = world.now - world.dice.spread(10, MAX_INDEX_LAG_MS);
      for (const { at, id, old } of this.#undo.toReversed()) if (at > since) view.set(id, old);
    }
    return [...view.values()].flatMap((item) =>
      item?.upk ? [{ pk: item.pk, sk: item.sk, upk: item.upk, usk: item.usk }] : [],
    );
  }

  #page(found: Item[], order: string[], limit = Infinity, after?: Item): Page {
    const place = (item: Item): string => order.map((name) => item[name]).join('\0');
    const rest = found
      .filter((item) => !after || place(item) > place(after))
      .sort((a, b) => (place(a) < place(b) ? -1 : 1));
    const short = rest.length > 0 && this.#world.strikes('short page');
    const items = rest.slice(0, short ? Math.min(limit, this.#world.dice.whole(1, 3)) : limit);
    // A page that stopped early says that more may follow, even when nothing does.
    const last = short || items.length === limit ? items.at(-1) : undefined;
    const names = order.includes('usk') ? ['pk', 'sk', 'upk', 'usk'] : ['pk', 'sk'];
    return { items, next: last && Object.fromEntries(names.map((name) => [name, last[name]])) };
  }
}
