import { sleep, type Runtime } from '../core/runtime.ts';
import { keyOf, type Kube, type KubeObject, type WatchEvent } from './kube.ts';
import { retryDelayMs } from './pacing.ts';

interface List<T> {
  readonly metadata: { readonly resourceVersion: string; readonly continue?: string };
  readonly items: readonly T[];
}

/** `before` is absent for a new object, `after` for a deleted one. */
export type Listener<T> = (before: T | undefined, after: T | undefined) => void;

const MAX_RETRY_MS = 30_000;

/** A watch that ends sooner than this counts as a failure, whatever the server said. */
const HEALTHY_WATCH_MS = 1_000;

/** A copy of one kind's objects that follows the API server. After any trouble it lists anew. */
export class Informer<T extends KubeObject> {
  readonly #runtime: Runtime;
  readonly #kube: Kube;
  readonly #path: string;
  readonly #onRestart: () => void;
  readonly #objects = new Map<string, T>();
  readonly #listeners = new Set<Listener<T>>();
  #synced = false;

  constructor(runtime: Runtime, kube: Kube, path: string, onRestart: () => void) {
    this.#runtime = runtime;
    this.#kube = kube;
    this.#path = path;
    this.#onRestart = onRestart;
  }

  /** Whether the first list has arrived. */
  get synced(): boolean {
    return this.#synced;
  }

  get(key: string): T | undefined {
    return this.#objects.get(key);
  }

  list(): T[] {
    return [...this.#objects.values()];
  }

  /** Tells the listener of every object there is, then of changes until the signal aborts. */
  subscribe(listener: Listener<T>, signal: AbortSignal): void {
    this.#listeners.add(listener);
    signal.addEventListener('abort', () => this.#listeners.delete(listener));
    for (const object of this.list()) listener(undefined, object);
  }

  /** Takes the reply to our own write, so that the next pass does not repeat the write. */
  remember(object: T): void {
    if (this.get(keyOf(object))?.metadata.uid === object.metadata.uid) this.#keepNewer(object);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { clock, log } = this.#runtime;
    let failures = 0;
    while (!signal.aborted) {
      try {
        let version = await this.#relist();
        const onEvent = ({ type, object }: WatchEvent<T>): void => {
          version = object.metadata.resourceVersion;
          if (type === 'DELETED') this.#change(keyOf(object), undefined);
          else if (type !== 'BOOKMARK') this.#keepNewer(object);
        };
        while (!signal.aborted) {
          const startedAt = clock.now();
          await this.#kube.watch(this.#path, version, onEvent, signal);
          if (signal.aborted) return;
          if (clock.now() - startedAt < HEALTHY_WATCH_MS) throw new Error('it ended at once');
          failures = 0;
        }
      } catch (error) {
        log.warn({ path: this.#path, err: error }, 'a watch failed; listing again');
        this.#onRestart();
        await sleep(clock, retryDelayMs(this.#runtime, ++failures, MAX_RETRY_MS), signal);
      }
    }
  }

  async #relist(): Promise<string> {
    const listed = new Map<string, T>();
    let page: List<T> | undefined;
    do {
      const query = new URLSearchParams({ limit: '500', continue: page?.metadata.continue ?? '' });
      page = await this.#kube.request<List<T>>('GET', `${this.#path}?${query}`);
      for (const object of page.items) listed.set(keyOf(object), object);
    } while (page.metadata.continue);

    for (const key of this.#objects.keys()) if (!listed.has(key)) this.#change(key, undefined);
    // Not by version: after a restore of etcd, the truth is older than our copy.
    for (const [key, object] of listed) {
      const known = this.get(key)?.metadata.resourceVersion;
      if (known !== object.metadata.resourceVersion) this.#change(key, object);
    }
    this.#synced = true;
    return page.metadata.resourceVersion;
  }

  #keepNewer(object: T): void {
    const known = this.get(keyOf(object));
    const version = BigInt(object.metadata.resourceVersion);
    if (known && BigInt(known.metadata.resourceVersion) >= version) return;
    this.#change(keyOf(object), object);
  }

  #change(key: string, after: T | undefined): void {
    const before = this.get(key);
    if (after) this.#objects.set(key, after);
    else this.#objects.delete(key);
    for (const listener of this.#listeners) listener(before, after);
  }
}
