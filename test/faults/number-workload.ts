// A Tally and a Sequence.
import { manifest } from '../rig/stack.ts';
import { Dice } from '../simulation/world/dice.ts';
import type { Call } from './history.ts';
import { CALL, type Scene, type Workload } from './scene.ts';

export const NUMBER_MANIFESTS = [
  manifest('Counter', 'votes', { type: 'Tally' }),
  manifest('Counter', 'invoices', { type: 'Sequence' }),
];

const INVOICES = { counter: 'invoices', key: 'all' };

/** A call in doubt leaves its key's total in doubt, so most keys should be spared one. */
const VOTES_PER_KEY = 8;

export function numberWorkload(scene: Scene, seeds: Dice): Workload {
  const tallies: { sure: bigint; inDoubt: bigint }[] = [];
  const numbers = new Set<bigint>();
  const { calls } = (scene.history['invoices/all'] = { model: 'sequence', calls: [] as Call[] });
  let votes = 0;
  let highest = 0n;

  async function vote(dice: Dice): Promise<void> {
    const index = Math.floor(votes++ / VOTES_PER_KEY);
    const tally = (tallies[index] ??= { sure: 0n, inDoubt: 0n });
    const request = { counter: 'votes', key: `${index}`, amount: BigInt(dice.whole(1, 9)) };
    const reply = await scene.attempt(dice, ({ counters }) => counters.increment(request, CALL));
    tally[reply ? 'sure' : 'inDoubt'] += request.amount;
    if (reply) scene.count('tally increments');
  }

  async function takeNumber(dice: Dice): Promise<void> {
    const [before, from] = [highest, scene.now()];
    const reply = await scene.attempt(dice, ({ counters }) => counters.next(INVOICES, CALL));
    if (!reply) return;
    const { first } = reply;
    calls.push({ op: 'next', number: Number(first), from, until: scene.now() });
    scene.require(
      first > before && !numbers.has(first),
      `the sequence gave ${first} after ${before}`,
    );
    scene.count('sequence numbers');
    numbers.add(first);
    if (first > highest) highest = first;
  }

  return {
    work: () =>
      Promise.all(
        [vote, vote, takeNumber, takeNumber].map((step) => {
          const dice = new Dice(seeds.whole(0, 2 ** 30));
          return scene.repeat(dice, 200, () => step(dice));
        }),
      ),
    async verify() {
      const before = numbers.size;
      while (numbers.size === before && !scene.aborted) await takeNumber(seeds);
      scene.require(numbers.size > before, 'with no fault under way, the sequence gives no number');
      for (const [index, { sure, inDoubt }] of tallies.entries()) {
        const { used } = await scene.insist(seeds, (s) =>
          s.counters.get({ counter: 'votes', key: `${index}` }),
        );
        scene.require(
          used >= sure && used <= sure + inDoubt,
          `tally ${index} is ${used}, with ${sure} acknowledged and ${inDoubt} in doubt`,
        );
      }
    },
  };
}
