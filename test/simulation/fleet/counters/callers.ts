// What the counter scenarios share: Counters, callers who repeat, and a look at the table.
import type { CounterKey, Counters } from '../../../../core/counters/api.ts';
import { bestEffortKey, entryPks } from '../../../../core/counters/items/layout.ts';
import type { CounterDefinition } from '../../../../core/definitions/types.ts';
import { TallylockError } from '../../../../core/errors.ts';
import { Died } from '../../world/process.ts';
import type { Bounds } from '../scenario.ts';
import type { Pod, Site } from '../site.ts';

export const SEATS = { counter: 'seats', key: 'acme' };

export function seats(spec: Partial<CounterDefinition> = {}): CounterDefinition {
  const quota = { type: 'Quota', enforcement: 'Hybrid', overrides: new Map() } as const;
  return { kind: 'Counter', name: SEATS.counter, ...quota, ...spec };
}

export const exactly = (promise: string, value: number): Bounds => ({
  promise,
  least: value,
  most: value,
});

export function times<T>(count: number, make: (n: number) => Promise<T>): Promise<T[]> {
  return Promise.all(Array.from({ length: count }, (_, n) => make(n)));
}

const MAX_REPEATS = 50;

export class Callers {
  /** The calls that ended in an error, or whose pod died. */
  failed = 0;
  readonly #site: Site;

  constructor(site: Site) {
    this.#site = site;
  }

  /** Repeats the call until it answers, through another pod once this one is dead. */
  async call<T>(first: Pod, work: (counters: Counters) => Promise<T>): Promise<T> {
    const { world } = first.process;
    for (let [pod, repeats] = [first, 0]; ; repeats++) {
      try {
        return await pod.process.call(() => work(pod.service.counters));
      } catch (error) {
        const passing = error instanceof TallylockError && error.code === 'unavailable';
        if (!(passing || error instanceof Died) || repeats === MAX_REPEATS) throw error;
        this.failed++;
        await world.sleep(world.dice.between(100, 1_000));
        if (!pod.process.alive) pod = await this.#site.pods.any();
      }
    }
  }

  async add(pod: Pod, id: string, of: CounterKey = SEATS): Promise<boolean> {
    return (await this.call(pod, (counters) => counters.add({ ...of, id }))).status === 'admitted';
  }

  remove(pod: Pod, id: string): Promise<boolean> {
    return this.call(pod, (counters) => counters.remove({ ...SEATS, id }));
  }
}

/** The entries of a key in these states; by default, all that a listing shows. */
export function entriesOf(
  { countersTable }: Site,
  of: CounterKey = SEATS,
  states: readonly unknown[] = ['pending', 'admitted', 'counted'],
): number {
  const pks = new Set<unknown>(entryPks(of));
  const items = [...countersTable.items.values()];
  return items.filter(({ pk, state }) => pks.has(pk) && states.includes(state)).length;
}

export function bestEffortOf({ countersTable }: Site): { count: number; doubt: number } {
  const item = countersTable.get(bestEffortKey(SEATS));
  return { count: Number(item?.count ?? 0), doubt: Number(item?.doubt ?? 0) };
}
