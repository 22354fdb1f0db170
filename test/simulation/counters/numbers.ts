// Runs of the two types that have no entries.
import type { Block } from '../../../core/counters/api.ts';
import { call, type Call } from '../world/call.ts';
import { COUNTER } from './scenario.ts';
import { runCallers, type Stage } from './stage.ts';

export async function runTally(stage: Stage): Promise<void> {
  const { world, scenario, sidecars } = stage;
  const increments: (Call<true> & { amount: number })[] = [];

  const increment = async (): Promise<void> => {
    const sidecar = await sidecars.any();
    const amount = world.dice.whole(-20, 100);
    const made = { amount, from: world.now, until: Infinity };
    increments.push(made);
    await call(sidecar, made, ['increment', amount], async (counters) => {
      await counters.increment({ ...COUNTER, amount: BigInt(amount) });
      return true;
    });
  };
  const get = async (): Promise<void> => {
    const sidecar = await sidecars.any();
    const made = { from: world.now, until: Infinity };
    const usage = await call(sidecar, made, ['get'], (counters) => counters.get(COUNTER));
    let [least, most] = [0, 0];
    for (const { amount, answer, until } of increments) {
      const certain = answer && until < made.from;
      least += certain ? amount : Math.min(0, amount);
      most += certain ? amount : Math.max(0, amount);
    }
    if (usage && least === most) world.reach('tally read exactly');
    if (usage && (usage.used < least || usage.used > most)) {
      world.violate('tally', `the total is ${usage.used}, but must be from ${least} to ${most}`);
    }
  };

  const callers = runCallers(stage, () => (world.dice.chance(0.8) ? increment() : get()));
  await sidecars.trouble(callers, Math.max(100, scenario.paceMs));
  await world.mend();
  await get();
}

export async function runSequence(stage: Stage): Promise<void> {
  const { world, scenario, sidecars } = stage;
  const taken: Call<Block>[] = [];
  const callers = runCallers(stage, async () => {
    const sidecar = await sidecars.any();
    const count = BigInt(world.dice.pick([1, 1, 7]));
    const made: Call<Block> = { from: world.now, until: Infinity };
    const block = await call(sidecar, made, ['next', count], (counters) =>
      counters.next({ ...COUNTER, count }),
    );
    if (!block) return;
    const got = `got ${block.first} to ${block.last}`;
    if (block.last - block.first + 1n !== count)
      world.violate('sequence', `asked for ${count}, ${got}`);
    for (const { answer: other, until } of taken) {
      const above = block.first > other!.last;
      if (above || (block.last < other!.first && until >= made.from)) continue;
      world.violate('sequence', `${got} after another call got ${other!.first} to ${other!.last}`);
    }
    taken.push(made);
    world.reach('sequence block taken');
  });
  await sidecars.trouble(callers, Math.max(100, scenario.paceMs));
}
