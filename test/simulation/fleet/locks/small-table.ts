// A table of 25 write units a second. One key is fought over, while other pods hold keys of their own.
import { LOCK_DEFAULTS } from '../../../../core/definitions/types.ts';
import { provisioned } from '../../../rig/capacity.ts';
import type { Scenario } from '../scenario.ts';
import { Site, type Pod } from '../site.ts';
import { codeOf, Crowd, release, take } from './crowd.ts';

const TTL_MS = 10_000;
const RUN_MS = 60_000;
const HOLDERS = 5;

export const smallTable: Scenario = {
  name: 'small-table',
  async run(trial) {
    const { world } = trial;
    const limits = provisioned(trial.full ? 25 : world.dice.pick([25, 100, 1_000]), 25);
    const site = new Site(trial, { locks: [{ ...LOCK_DEFAULTS, name: 'orders' }], limits });
    await site.pods.fill(HOLDERS + trial.size(3, 20));
    const [holders, rivals] = [
      site.pods.members.slice(0, HOLDERS),
      site.pods.members.slice(HOLDERS),
    ];

    let slowestMs = 0;
    const keep = async (pod: Pod, attached: boolean): Promise<boolean> => {
      const keys = [`${pod.process.name}-${attached}`];
      const held = await take(
        pod,
        { lock: 'orders', keys, ttlMs: attached ? undefined : TTL_MS },
        attached,
      );
      if (held.status !== 'granted') return false;
      for (const until = world.now + RUN_MS; world.now < until;) {
        await world.sleep(TTL_MS / 3);
        const from = world.now;
        if (!attached) await pod.process.call(() => pod.service.locks.renew(held.hold, TTL_MS));
        slowestMs = Math.max(slowestMs, world.now - from);
      }
      return (await release(pod, held)) === 'released';
    };
    const kept = holders.flatMap((pod) =>
      [true, false].map((attached) => keep(pod, attached).catch(codeOf)),
    );
    await world.sleep(2_000);
    const waitMs = trial.full ? 5_000 : world.dice.pick([0, 5_000, 600_000]);
    const request = () => ({ lock: 'orders', keys: ['hot'], waitMs });
    const crowd = new Crowd(
      trial,
      site,
      { callers: trial.size(6, 100), holdMs: 20, request },
      rivals,
    );
    const { rate } = await crowd.watch(RUN_MS - 2_000);

    const lost = (await Promise.all(kept)).filter((lasted) => lasted !== true).length;
    trial.measure('holds lost on other keys', lost, { promise: 'F1', most: 0 });
    trial.measure('slowest renewal, ms', slowestMs);
    trial.measure('grants a second on the hot key', rate, { promise: 'L11', least: 0.1 });
    crowd.checkSafety(1, ['granted', 'busy', 'unavailable']);
  },
};
