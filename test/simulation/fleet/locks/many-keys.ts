// The easy case at scale: every pod locks a key of its own.
import { LOCK_DEFAULTS } from '../../../../core/definitions/types.ts';
import type { Scenario } from '../scenario.ts';
import { Site } from '../site.ts';

const ROUNDS = 5;

export const manyKeys: Scenario = {
  name: 'many-keys',
  async run(trial) {
    const { world } = trial;
    const { pods, locksTable } = new Site(trial, { locks: [{ ...LOCK_DEFAULTS, name: 'orders' }] });
    await pods.fill(trial.size(3, 500));
    let grants = 0;
    await Promise.all(
      pods.members.map(async ({ process, service: { locks } }) => {
        for (let n = 0; n < ROUNDS; n++) {
          await world.sleep(world.dice.between(0, 2_000));
          const request = { lock: 'orders', keys: [process.name] };
          const result = await process.call(() => locks.acquire(request));
          if (result.status !== 'granted') continue;
          grants++;
          await process.call(() => locks.release(result.hold));
        }
      }),
    );
    trial.measure('grants a pod', grants / pods.members.length, { promise: 'L4', least: ROUNDS });
    trial.measure('write units a grant', locksTable.meter.units('write') / grants, {
      promise: 'L11',
      most: world.faults.calm ? 2 : 3,
    });
  },
};
