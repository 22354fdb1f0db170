// Long lines for keys that several hold at once.
import { LOCK_DEFAULTS } from '../../../../core/definitions/types.ts';
import type { Scenario, Trial } from '../scenario.ts';
import { Site } from '../site.ts';
import { Crowd } from './crowd.ts';

const PERMITS = 20;
const WAIT_MS = 600_000;

async function measure(trial: Trial, crowd: Crowd): Promise<void> {
  await trial.world.sleep(2_000);
  const { rate, writeUnits } = await crowd.watch(5_000);
  trial.measure('grants a second', rate, {
    promise: 'L11',
    least: trial.world.faults.calm ? 10 : 1,
  });
  trial.measure('write units a grant', writeUnits);
}

/** A tenth of the callers are in a group that is always full. They must hold up nobody else. */
export const busyPool: Scenario = {
  name: 'busy-pool',
  async run(trial) {
    const groupPermits = new Map([['batch', 1]]);
    const site = new Site(trial, {
      locks: [{ ...LOCK_DEFAULTS, name: 'pool', permits: PERMITS, groupPermits }],
    });
    await site.pods.fill(trial.size(3, 100));
    const request = (caller: number) => {
      return {
        lock: 'pool',
        keys: ['db'],
        waitMs: WAIT_MS,
        group: caller % 10 === 0 ? 'batch' : undefined,
      };
    };
    const crowd = new Crowd(trial, site, { callers: trial.size(60, 500), holdMs: 300, request });
    await measure(trial, crowd);
    crowd.checkSafety(PERMITS);
  },
};

export const readersAndWriters: Scenario = {
  name: 'readers-and-writers',
  async run(trial) {
    const site = new Site(trial, { locks: [{ ...LOCK_DEFAULTS, name: 'pages' }] });
    await site.pods.fill(trial.size(3, 100));
    const request = () => {
      const mode = trial.world.dice.chance(0.1) ? 'exclusive' : 'shared';
      return { lock: 'pages', keys: ['home'], waitMs: WAIT_MS, mode } as const;
    };
    const crowd = new Crowd(trial, site, { callers: trial.size(30, 500), holdMs: 20, request });
    await measure(trial, crowd);
    crowd.checkSafety();
  },
};
