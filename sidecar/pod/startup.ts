// What a pod's containers wait for, as the answers to the kubelet's probes.
import type { PollingCatalog } from '../../core/definitions/catalog.ts';
import type { Definition } from '../../core/definitions/types.ts';
import { sleep, type Runtime } from '../../core/runtime.ts';
import type { PodHold } from './pod-hold.ts';

const LOOK_EVERY_MS = 1000;

/** What was awaited may have been deleted or have stalled since, and the app may not need it. */
const GIVE_UP_MS = 600_000;

/** A Lock or Counter by its name, or the store's tables. */
export type Prerequisite = Pick<Definition, 'kind' | 'name'> | { readonly kind: 'Store' };

type Declared = Pick<PollingCatalog, 'loaded' | 'names' | 'refresh'>;

export class Startup {
  readonly #runtime: Runtime;
  readonly #hold: PodHold | undefined;
  readonly #closed = new AbortController();
  #missing: string | undefined;

  constructor(
    runtime: Runtime,
    catalog: Declared,
    awaited: readonly Prerequisite[],
    hold?: PodHold,
  ) {
    this.#runtime = runtime;
    this.#hold = hold;
    void this.#await(catalog, awaited);
  }

  /** Why the containers may not start, if so. */
  problem(): string | undefined {
    return this.#missing ?? this.#hold?.startProblem();
  }

  close(): void {
    this.#closed.abort();
  }

  async #await(catalog: Declared, awaited: readonly Prerequisite[]): Promise<void> {
    const { clock, log } = this.#runtime;
    const { signal } = this.#closed;
    const deadline = clock.now() + GIVE_UP_MS;
    while (!signal.aborted) {
      const missing = describeMissing(catalog, awaited);
      if (missing === undefined || clock.now() >= deadline) {
        if (missing) log.warn({}, `gave up ${missing}`);
        this.#missing = undefined;
        return this.#hold?.begin();
      }
      if (missing !== this.#missing) log.info({}, missing);
      this.#missing = missing;
      await sleep(clock, LOOK_EVERY_MS, signal);
      // The catalog logs why it cannot be read.
      if (!signal.aborted) await catalog.refresh().catch(() => undefined);
    }
  }
}

function describeMissing(catalog: Declared, awaited: readonly Prerequisite[]): string | undefined {
  if (awaited.length > 0 && !catalog.loaded) return "waiting for the store's tables";
  const names = awaited.flatMap((it) =>
    it.kind === 'Store' || catalog.names(it.kind).includes(it.name) ? [] : `${it.kind} ${it.name}`,
  );
  return names.length > 0 ? `waiting for ${names.join(', ')} to be declared` : undefined;
}
