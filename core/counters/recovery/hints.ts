// A stream record, or a row of the index, is only a hint that one entry may need finishing.
import { joinKey } from '../../format.ts';
import type { ItemKey } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { finishEntries } from './finish.ts';
import { locate } from '../items/layout.ts';
import { inTurns } from '../writing/rounds.ts';
import { SlowKey } from './slow-key.ts';

/** Returns the positions of the hints that could not be applied, each with its cause. */
export async function applyHints(
  ports: CounterPorts,
  hints: readonly ItemKey[],
  budgetMs = 20_000,
  impatient = false,
): Promise<Map<number, Error>> {
  const { clock } = ports.runtime;
  const deadline = clock.now() + budgetMs;
  const hasTime = (): boolean => clock.now() < deadline;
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
  await inTurns(clock, groups.values(), async ({ of, ids }) => {
    const failed = await finishEntries(ports, of, ids.values(), hasTime, impatient);
    for (const [position, id] of ids) {
      const cause = failed.get(id);
      if (cause) failures.set(position, cause);
    }
  });
  return failures;
}

/**
 * For a batch of the stream. A record that fails holds back its whole shard, so a key that is slow
 * by its own load is no failure: the sweep finishes its entries.
 */
export async function consumeBatch(
  ports: CounterPorts,
  hints: readonly ItemKey[],
  budgetMs?: number,
): Promise<Map<number, Error>> {
  const failures = [...(await applyHints(ports, hints, budgetMs, true))];
  const slow = failures.map(([, cause]) => cause).filter((cause) => cause instanceof SlowKey);
  if (slow[0]) ports.runtime.log.warn({ records: slow.length }, slow[0].message);
  return new Map(failures.filter(([, cause]) => !(cause instanceof SlowKey)));
}
