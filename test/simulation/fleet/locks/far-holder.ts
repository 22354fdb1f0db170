// A pod 30 ms from the store holds what near pods change a hundred times a second: the root of
// its path, or a key that they all share.
import { LOCK_DEFAULTS } from '../../../../core/definitions/types.ts';
import type { AcquireRequest } from '../../../../core/locks/api.ts';
import type { Scenario, Trial } from '../scenario.ts';
import { ROUND_TRIP_MS, Site } from '../site.ts';
import { codeOf, Crowd, release, take } from './crowd.ts';

const TTL_MS = 10_000;
const RENEWALS = 6;

async function holdFromAfar(trial: Trial, ask: (name: string) => AcquireRequest): Promise<void> {
  const { world } = trial;
  const { pods } = new Site(trial, {
    locks: [{ ...LOCK_DEFAULTS, name: 'files', hierarchical: true }],
  });
  const near = await Promise.all(
    Array.from({ length: trial.size(3, 4) }, () => pods.start(ROUND_TRIP_MS)),
  );
  const far = await pods.start(30);
  const held = await take(far, { ...ask('b'), ttlMs: TTL_MS });
  if (held.status !== 'granted') return world.violate('L4', `a free key was ${held.status}`);

  const visit = async (name: string) => {
    const pod = world.dice.pick(near);
    const other = await take(pod, ask(name));
    await world.sleep(20);
    if (other.status === 'granted') await release(pod, other);
  };
  void (async () => {
    for (let n = 0; ; n++) {
      await world.sleep(-10 * Math.log(1 - world.dice.fraction()));
      visit(`a${n}`).catch(() => undefined);
    }
  })();

  const timed = async <T>(name: string, call: () => Promise<T>, works: (answer: T) => boolean) => {
    const from = world.now;
    const answer = await call().catch(codeOf);
    if (!works(answer as T)) world.violate('L11', `${name} got ${JSON.stringify(answer)}`);
    return world.now - from;
  };
  // A lost reply can cost two seconds.
  const bounds = { promise: 'L11', most: world.faults.calm ? 300 : 4_500 };
  const renew = () => far.process.call(() => far.service.locks.renew(held.hold, TTL_MS));
  let slowestMs = 0;
  for (let n = 0; n < RENEWALS; n++) {
    await world.sleep(2_000);
    slowestMs = Math.max(slowestMs, await timed('a renewal', renew, ({ held }) => held));
  }
  trial.measure('slowest renewal, ms', slowestMs, bounds);
  const letGo = () => release(far, held);
  trial.measure('release, ms', await timed('the release', letGo, (s) => s === 'released'), bounds);
  for (const waitMs of [0, 10_000]) {
    const again = () => take(far, { ...ask(`c${waitMs}`), waitMs });
    const ms = await timed('an acquire', again, ({ status }) => status === 'granted');
    trial.measure(waitMs ? 'acquire with a wait, ms' : 'single try, ms', ms, {
      ...bounds,
      most: 3 * bounds.most,
    });
  }
}

export const farPath: Scenario = {
  name: 'far-path',
  run: (trial) => holdFromAfar(trial, (name) => ({ lock: 'files', keys: [`db/${name}`] })),
};

export const farReader: Scenario = {
  name: 'far-reader',
  run: (trial) => holdFromAfar(trial, () => ({ lock: 'files', keys: ['db'], mode: 'shared' })),
};

/** The far pod holds the key alone, and those who keep changing it are waiters that give up. */
export const farWriter: Scenario = {
  name: 'far-writer',
  async run(trial) {
    const { world } = trial;
    const site = new Site(trial, { locks: [{ ...LOCK_DEFAULTS, name: 'orders' }] });
    const near = await Promise.all(Array.from({ length: 4 }, () => site.pods.start(ROUND_TRIP_MS)));
    const far = await site.pods.start(30);
    const { locks } = far.service;
    const request = { lock: 'orders', keys: ['order-1042'] };
    const held = await take(far, request);
    if (held.status !== 'granted') return world.violate('L4', `a free key was ${held.status}`);
    const habits = { callers: 8, holdMs: 5, request: () => ({ ...request, waitMs: 40 }) };
    const crowd = new Crowd(trial, site, habits, near);
    await world.sleep(2_000);

    const bounds = { promise: 'L11', most: world.faults.calm ? 500 : 4_500 };
    const expect = async (name: string, call: () => Promise<unknown>, expected: unknown) => {
      const from = world.now;
      const answer = await far.process.call(call).catch((error) => codeOf(error).status);
      if (answer !== expected) world.violate('L11', `${name} got ${answer}`);
      trial.measure(`${name}, ms`, world.now - from, bounds);
    };
    await expect('renewal', async () => (await locks.renew(held.hold, 60_000)).held, true);
    const wait = async () => (await locks.acquire({ ...request, waitMs: 100 })).status;
    await expect('wait of 100 ms', wait, 'busy');
    const release = () => locks.release(held.hold, 'done', { closedForMs: 60_000 });
    await expect('release with a value', release, 'released');
    await world.sleep(1_000);
    const { value, closedForMs } = await far.process.call(() =>
      locks.inspect('orders', 'order-1042'),
    );
    if (value !== 'done' || closedForMs === 0 || crowd.grants.length > 0) {
      world.violate('L8', `the release left the value ${value}, closed for ${closedForMs} ms`);
    }
  },
};
