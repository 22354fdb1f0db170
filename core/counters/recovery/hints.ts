// A stream record, or a row of the index, is only a hint that one entry may need finishing.
import { joinKey } from '../../format.ts';
import type { ItemKey } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { finishEntries } from './finish.ts';
import { locate } from '../items/layout.ts';
import { inParallel } from '../writing/rounds.ts';

const KEYS_AT_ONCE = 16;

/** Returns the positions of the hints that could not be applied, each with its cause. */
export async function applyHints(
  ports: CounterPorts,
  hints: readonly ItemKey[],
  budgetMs = 20_000,
  signal?: AbortSignal,
): Promise<Map<number, Error>> {
  const { clock } = ports.runtime;
  const deadline = clock.now() + budgetMs;
  const hasTime = (): boolean => clock.now() < deadline && !signal?.aborted;
  const failures = new Map<number, Error>();
  const groups = new Map<string, { of: CounterKey; ids: Map<number, string> }>();
  hints.forEach((hint, position) => {
    try {
      const { id, ...of } = locate(hint);
      if (id === undefined) return;
      const name = joinKey(of.counter, of.key);
      const group = groups.get(name) ?? { of, ids: new Map<number, string>() };
      groups.set(name, group);
      group.ids.set(position, id);
    } catch (error) {
      failures.set(position, error as Error);
    }
  });
  await inParallel(groups.values(), KEYS_AT_ONCE, async ({ of, ids }) => {
    const failed = await finishEntries(ports, of, ids.values(), hasTime);
    for (const [position, id] of ids) {
      const cause = failed.get(id);
      if (cause) failures.set(position, cause);
    }
  });
  return failures;
}
