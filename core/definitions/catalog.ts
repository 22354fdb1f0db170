// A sidecar's view of its store's definitions, kept fresh by polling one small item.
import type { Catalog, CounterDefinition, Definition, LockDefinition } from './types.ts';
import { quote, TallylockError } from '../errors.ts';
import { checkText } from '../input.ts';
import { MAX_OBJECT_NAME } from '../manifests/names.ts';
import { retry } from '../retry.ts';
import { sleep, type Runtime } from '../runtime.ts';
import type { StoreClock } from '../store-clock.ts';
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

interface Declared {
  readonly item: Item;
  definition?: Definition;
}

interface Snapshot {
  readonly revision: unknown;
  readonly declared: Record<Definition['kind'], Map<string, Declared>>;
}

/** Polls from its creation until `close`. */
export function createCatalog(options: CatalogOptions): PollingCatalog {
  return new PollingCatalog(options);
}

export class PollingCatalog implements Catalog {
  readonly #options: CatalogOptions;
  readonly #closed = new AbortController();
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

  /** Why the latest read failed, or undefined if it did not. */
  get failure(): unknown {
    return this.#failure;
  }

  lock(name: string): Promise<LockDefinition> {
    return this.#find('Lock', name) as Promise<LockDefinition>;
  }

  counter(name: string): Promise<CounterDefinition> {
    return this.#find('Counter', name) as Promise<CounterDefinition>;
  }

  /** The names as last read, sorted. */
  names(kind: Definition['kind']): string[] {
    return [...(this.#snapshot?.declared[kind].keys() ?? [])].sort();
  }

  /** Resolves once the catalog has all that was saved before this call. */
  refresh(): Promise<void> {
    return retry(this.#options.runtime, () => (this.#freshLook ??= this.#lookSoon()));
  }

  close(): void {
    this.#closed.abort();
  }

  async #find(kind: Definition['kind'], name: string): Promise<Definition> {
    let found = this.#snapshot?.declared[kind].get(name);
    if (!found) {
      checkText(kind.toLowerCase(), name, MAX_OBJECT_NAME);
      await this.refresh();
      found = this.#snapshot?.declared[kind].get(name);
      if (!found) throw this.#notDeclared(kind, name);
    }
    return (found.definition ??= decodeDefinition(found.item).definition);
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
    await this.#reading?.catch(() => {});
    this.#freshLook = undefined;
    this.#lookedAt = clock.now();
    return this.#read();
  }

  async #poll(): Promise<void> {
    const { runtime, storeClock, store } = this.#options;
    const { signal } = this.#closed;
    let failing = false;
    while (!signal.aborted) {
      try {
        await this.#read();
        if (failing) runtime.log.info({ store }, 'definitions can be read again');
        failing = false;
      } catch (error) {
        if (!failing && !signal.aborted) {
          runtime.log.warn({ store, cause: (error as Error).message }, 'cannot read definitions');
        }
        failing = true;
      }
      await sleep(runtime.clock, storeClock.nextProbeInMs(MIN_POLL_MS), signal);
    }
  }

  #read(): Promise<void> {
    return (this.#reading ??= this.#load().finally(() => (this.#reading = undefined)));
  }

  async #load(): Promise<void> {
    const { table } = this.#options;
    try {
      // Revision first: a change that lands during the query then shows at the next poll.
      const revision = (await table.get(REVISION_KEY))?.revision;
      if (!this.#snapshot || this.#snapshot.revision !== revision) {
        const declared: Snapshot['declared'] = { Lock: new Map(), Counter: new Map() };
        for (const { kind, name, item } of await readDefinitionItems(table)) {
          if (kind === 'Lock' || kind === 'Counter') declared[kind].set(name, { item });
        }
        this.#snapshot = { revision, declared };
      }
      this.#failure = undefined;
    } catch (error) {
      this.#failure = error;
      throw error;
    }
  }
}
