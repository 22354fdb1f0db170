// A sidecar's view of its store's definitions, kept fresh by polling one small item.
import type { Catalog, CounterDefinition, Definition, LockDefinition } from './types.ts';
import { hasFault, quote, TallylockError } from '../errors.ts';
import { joinKey, splitKey } from '../format.ts';
import { checkText } from '../input.ts';
import { MAX_OBJECT_NAME } from '../manifests/names.ts';
import { retry } from '../retry.ts';
import { sleep, type Runtime } from '../runtime.ts';
import { SEARCH_STEP_MS, type StoreClock } from '../store-clock.ts';
import { replay } from './revision.ts';
import { decodeDefinition, readDefinitionItems, REVISION_KEY } from './stored.ts';
import type { Item, Table } from '../table.ts';

/** The store clock adds up to a second, to aim each poll at the turn of the store's second. */
const MIN_POLL_MS = 1_500;

/** However many callers ask for undeclared names, the store sees one read in this time. */
const FRESH_LOOK_GAP_MS = 250;

const MAX_NAMES_SHOWN = 20;

export interface CatalogOptions {
  readonly runtime: Runtime;
  /** The locks table. */
  readonly table: Table;
  readonly storeClock: StoreClock;
  /** The store's name, for messages. */
  readonly store: string;
}

interface Snapshot {
  readonly revision: unknown;
  /** By sort key. */
  readonly items: ReadonlyMap<string, Item>;
}

/** Polls from its creation until `close`. */
export function createCatalog(options: CatalogOptions): PollingCatalog {
  return new PollingCatalog(options);
}

export class PollingCatalog implements Catalog {
  readonly #options: CatalogOptions;
  readonly #closed = new AbortController();
  readonly #decoded = new WeakMap<Item, Definition>();
  #snapshot: Snapshot | undefined;
  #failure: unknown;
  /** Reads run one at a time, so an older one never replaces a newer one. */
  #reading: Promise<void> | undefined;
  #freshLook: Promise<void> | undefined;
  #lookedAt = -Infinity;

  constructor(options: CatalogOptions) {
    this.#options = options;
    void this.#poll();
  }

  /** Whether definitions have been read. They are then served through any outage. */
  get loaded(): boolean {
    return this.#snapshot !== undefined;
  }

  /** Why the latest read failed, if it did. A poll that was only throttled is no failure. */
  get failure(): unknown {
    return this.#failure;
  }

  lock(name: string): Promise<LockDefinition> {
    return this.#find('Lock', name) as Promise<LockDefinition>;
  }

  knownLock(name: string): LockDefinition | undefined {
    const found = this.#snapshot?.items.get(joinKey('Lock', name));
    try {
      return found && (this.#decode(found) as LockDefinition);
    } catch {
      // It is of a newer format, which `lock` reports to every new call.
      return undefined;
    }
  }

  counter(name: string): Promise<CounterDefinition> {
    return this.#find('Counter', name) as Promise<CounterDefinition>;
  }

  /** The names as last read, sorted. */
  names(kind: Definition['kind']): string[] {
    const keys = [...(this.#snapshot?.items.keys() ?? [])].map(splitKey);
    return keys.flatMap(([each, name]) => (each === kind ? name! : [])).sort();
  }

  /** Resolves once the catalog has all that was saved before this call. */
  refresh(): Promise<void> {
    return retry(this.#options.runtime, () => (this.#freshLook ??= this.#lookSoon()));
  }

  close(): void {
    this.#closed.abort();
  }

  async #find(kind: Definition['kind'], name: string): Promise<Definition> {
    const sk = joinKey(kind, name);
    let found = this.#snapshot?.items.get(sk);
    if (!found) {
      checkText(kind.toLowerCase(), name, MAX_OBJECT_NAME);
      await this.refresh();
      found = this.#snapshot?.items.get(sk);
      if (!found) throw this.#notDeclared(kind, name);
    }
    return this.#decode(found);
  }

  #decode(item: Item): Definition {
    if (!this.#decoded.has(item)) this.#decoded.set(item, decodeDefinition(item).definition);
    return this.#decoded.get(item)!;
  }

  #notDeclared(kind: Definition['kind'], name: string): TallylockError {
    const names = this.names(kind);
    const more = names.splice(MAX_NAMES_SHOWN).length;
    const declared = (names.join(', ') || 'none') + (more > 0 ? ` and ${more} more` : '');
    const store = quote(this.#options.store);
    return new TallylockError(
      'not_found',
      `${kind} ${quote(name)} is not declared in store ${store} (declared: ${declared})`,
    );
  }

  async #lookSoon(): Promise<void> {
    const { clock } = this.#options.runtime;
    const waitMs = this.#lookedAt + FRESH_LOOK_GAP_MS - clock.now();
    if (waitMs > 0) await sleep(clock, waitMs, this.#closed.signal);
    // A read under way may have started before the definition was saved.
    // This always yields, so that the caller has set `#freshLook` before it is cleared.
    do await this.#reading?.catch(() => {});
    while (this.#reading);
    this.#freshLook = undefined;
    this.#lookedAt = clock.now();
    return this.#read();
  }

  async #poll(): Promise<void> {
    const { runtime, storeClock, store } = this.#options;
    const { signal } = this.#closed;
    let failing = false;
    let steps = Math.ceil(1_000 / SEARCH_STEP_MS) + 2;
    while (!signal.aborted) {
      let gapMs = MIN_POLL_MS;
      try {
        await this.#read('eventual');
        if (failing) runtime.log.info({ store }, 'definitions can be read again');
        failing = false;
      } catch (error) {
        if (!failing && !signal.aborted) {
          runtime.log.warn({ store, cause: (error as Error).message }, 'cannot read definitions');
        }
        failing = true;
        // Sidecars that started together poll in the same second, until this parts them.
        if (hasFault(error, 'throttled') && runtime.random.fraction() < 0.5) gapMs += 1_000;
      }
      // Aimed polls alone would leave every pause up to a second too long for the first ten seconds.
      const searching = !failing && storeClock.rough && steps-- > 0;
      const delayMs = searching ? SEARCH_STEP_MS : storeClock.nextProbeInMs(gapMs);
      await sleep(runtime.clock, delayMs, signal);
    }
  }

  #read(consistency?: 'eventual'): Promise<void> {
    return (this.#reading ??= this.#load(consistency).finally(() => (this.#reading = undefined)));
  }

  async #load(consistency?: 'eventual'): Promise<void> {
    const { table } = this.#options;
    try {
      const polled = consistency && this.loaded;
      if (!polled || !this.#catchUp(await table.get(REVISION_KEY, consistency))) {
        // Revision first: a change that lands during the query then shows at the next poll.
        const latest = await table.get(REVISION_KEY);
        if (!this.#catchUp(latest)) {
          const all = await readDefinitionItems(table);
          const items = new Map(all.map(({ item }) => [String(item.sk), item]));
          this.#snapshot = { revision: latest?.revision, items };
        }
      }
      this.#failure = undefined;
    } catch (error) {
      this.#failure = this.loaded && hasFault(error, 'throttled') ? undefined : error;
      throw error;
    }
  }

  /** Whether the revision item alone brings the snapshot up to it. */
  #catchUp(latest: Item | undefined): boolean {
    const snapshot = this.#snapshot;
    if (!snapshot) return false;
    if (snapshot.revision === latest?.revision) return true;
    const items = replay(snapshot.items, snapshot.revision, latest);
    if (items) this.#snapshot = { revision: latest?.revision, items };
    return items !== undefined;
  }
}
