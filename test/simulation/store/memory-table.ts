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
import type { World } from '../world/world.ts';
import { checkChanges, holds, refuse, same, sizeOf, stored, updated } from './items.ts';

export type Action = Write | Check;

/** Hears of the items that one request changed, once all of them have. */
export type ChangeListener = (changed: readonly ItemKey[]) => void;

const TOKEN_LIFE_MS = 600_000;
const MAX_INDEX_LAG_MS = 5_000;

const idOf = ({ pk, sk }: ItemKey): string => `${pk}\0${sk}`;

export class MemoryTable {
  readonly name: string;
  readonly items = new Map<string, Item>();
  readonly listeners: ChangeListener[] = [];
  readonly #world: World;
  readonly #tokens = new Map<string, { at: number; actions: readonly Action[] }>();
  /** Until when a transaction keeps other writes away from an item. */
  readonly #busyUntil = new Map<string, number>();
  readonly #reapAt = new Map<string, number>();
  /** What recent writes replaced, oldest first, for an index that lags. */
  readonly #undo: { at: number; id: string; old: Item | undefined }[] = [];

  constructor(world: World, name: string) {
    this.#world = world;
    this.name = name;
  }

  get(key: ItemKey): Item | undefined {
    const [pk, sk] = [Buffer.byteLength(key.pk), Buffer.byteLength(key.sk)];
    if (pk === 0 || pk > 2048 || sk === 0 || sk > 1024) throw refuse('a key is empty or too long');
    return this.items.get(idOf(key));
  }

  query({ index, pk, skPrefix = '', limit, after }: Query): Page {
    if (index !== undefined && index !== 'unfinished') throw refuse(`there is no index ${index}`);
    const [partition, sort] = index ? ['upk', 'usk'] : ['pk', 'sk'];
    const found = (index ? this.#indexed() : [...this.items.values()]).filter(
      (item) => item[partition] === pk && (item[sort] as string | undefined)?.startsWith(skPrefix),
    );
    return this.#page(found, index ? ['usk', 'pk', 'sk'] : ['sk'], limit, after);
  }

  scan({ pkPrefix, limit, after }: Scan): Page {
    const { items, next } = this.#page([...this.items.values()], ['pk', 'sk'], limit, after);
    return { items: items.filter((item) => String(item.pk).startsWith(pkPrefix)), next };
  }

  write(write: Write): WriteResult {
    this.#admit(write);
    const old = this.get(write.key);
    if (write.when && !holds(write.when, old)) return { applied: false, item: old };
    const item = this.#outcome(write);
    this.#commit([write.key], [item]);
    return { applied: true, item };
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
    for (const action of actions) this.#admit(action);
    const until = now + dice.between(0, 3);
    for (const id of ids) this.#busyUntil.set(id, until);
    const failed = actions.flatMap(({ key, when }, index) =>
      when && !holds(when, this.get(key)) ? [{ index, item: this.get(key) }] : [],
    );
    if (failed.length > 0) return { applied: false, failed };
    const outcomes = actions.map((action) => this.#outcome(action));
    if (sizeOf(outcomes as Item[]) > 4 * 2 ** 20) throw refuse('a transaction passes 4 MB');
    this.#commit(
      actions.map(({ key }) => key),
      outcomes,
    );
    if (token !== undefined) this.#tokens.set(token, { at: now, actions });
    return { applied: true };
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
    if (sizeOf(item) > 400 * 1024) throw refuse('an item passes 400 KB');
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

  #indexed(): Item[] {
    const world = this.#world;
    const view = new Map<string, Item | undefined>(this.items);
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
