// A key is held, and more callers come than its line takes. Then their pods die.
import { LOCK_DEFAULTS } from '../../../../core/definitions/types.ts';
import { MAX_WAITERS } from '../../../../core/locks/limits.ts';
import type { Scenario } from '../scenario.ts';
import { Site } from '../site.ts';
import { release, take } from './crowd.ts';

const TOO_MANY = 50;
const REQUEST = { lock: 'orders', keys: ['order-1042'] };

export const fullLine: Scenario = {
  name: 'full-line',
  async run(trial) {
    const { world } = trial;
    const { pods } = new Site(trial, { locks: [{ ...LOCK_DEFAULTS, name: 'orders' }] });
    await pods.fill(trial.size(3, 20));
    const [waiting, holder] = [[...pods.members], await pods.start()];
    const held = await take(holder, REQUEST, true);
    if (held.status !== 'granted') return world.violate('L4', `a free key was ${held.status}`);

    const refusalsMs: number[] = [];
    for (let n = 0; n < MAX_WAITERS + TOO_MANY; n++) {
      const askedAt = world.now;
      take(world.dice.pick(waiting), { ...REQUEST, waitMs: 600_000 }).catch(({ code, message }) => {
        if (code === 'resource_exhausted' && message.includes('"order-1042"')) {
          refusalsMs.push(world.now - askedAt);
        }
      });
      await world.sleep(3);
    }
    await world.sleep(5_000);
    // A number whose reply was lost is missed until the line is counted again.
    const slack = world.faults.calm ? 0 : 100;
    const { waiters } = await holder.process.call(() =>
      holder.service.locks.inspect('orders', 'order-1042'),
    );
    trial.measure('waiters', waiters.length, {
      promise: 'L11',
      least: MAX_WAITERS - slack,
      most: MAX_WAITERS + 16 + slack,
    });
    const unanswered = MAX_WAITERS + TOO_MANY - waiters.length - refusalsMs.length;
    trial.measure('callers neither in line nor refused', unanswered, {
      promise: 'L11',
      least: 0,
      most: 0,
    });
    trial.measure('slowest refusal, ms', Math.max(0, ...refusalsMs), {
      promise: 'L11',
      most: world.faults.calm ? 500 : 5_000,
    });

    for (const { process } of waiting) process.kill();
    await release(holder, held);
    await world.sleep(13_000);
    const { status } = await take(await pods.start(), REQUEST);
    if (status !== 'granted') world.violate('L4', `a line of the dead kept a free key ${status}`);
  },
};
