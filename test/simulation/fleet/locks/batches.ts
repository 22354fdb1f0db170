// Calls for several keys at once: how long they take when all are free, and what rivals get.
import { LOCK_DEFAULTS } from '../../../../core/definitions/types.ts';
import type { AcquireRequest } from '../../../../core/locks/api.ts';
import type { Scenario } from '../scenario.ts';
import { Site } from '../site.ts';
import { Crowd, release, take } from './crowd.ts';

const LOCKS = [
  { ...LOCK_DEFAULTS, name: 'orders' },
  { ...LOCK_DEFAULTS, name: 'files', hierarchical: true },
  { ...LOCK_DEFAULTS, name: 'jobs', minIntervalMs: 3_600_000 },
];
const ROUNDS = 21;

const keysOf = (name: string, count: number) =>
  Array.from({ length: count }, (_, at) => `${name}-${at}`);

export const freeBatches: Scenario = {
  name: 'free-batches',
  async run(trial) {
    const { world } = trial;
    const pod = await new Site(trial, { locks: LOCKS }).pods.start();
    const medianMs = async (request: (name: string) => AcquireRequest) => {
      const times = [];
      while (times.length < ROUNDS) {
        const from = world.now;
        const held = await take(pod, request(world.dice.id(8)), times.length % 2 === 0);
        times.push(world.now - from);
        if (held.status === 'granted') await release(pod, held);
        else world.violate('L4', `free keys were ${held.status}`);
      }
      return times.sort((a, b) => a - b)[ROUNDS >> 1]!;
    };
    const oneMs = await medianMs((name) => ({ lock: 'orders', keys: [name] }));
    const requests: Record<string, (name: string) => AcquireRequest> = {
      '20 keys': (name) => ({ lock: 'orders', keys: keysOf(name, 20) }),
      '20 keys with a wait': (name) => ({ lock: 'orders', keys: keysOf(name, 20), waitMs: 5_000 }),
      '20 keys with a pause': (name) => ({ lock: 'jobs', keys: keysOf(name, 20) }),
      '6 segments': (name) => ({ lock: 'files', keys: [`${name}/b/c/d/e/f`], waitMs: 5_000 }),
    };
    for (const [name, request] of Object.entries(requests)) {
      const bounds = world.faults.calm ? { promise: 'L7', most: 3 } : undefined;
      trial.measure(`${name} ÷ one key`, (await medianMs(request)) / oneMs, bounds);
    }
  },
};

export const rivalBatches: Scenario = {
  name: 'rival-batches',
  async run(trial) {
    const { world } = trial;
    const site = new Site(trial, { locks: LOCKS });
    const [a, b, c] = await Promise.all([5, 5, 5].map((ms) => site.pods.start(ms)));
    const calm = (least: number) => (world.faults.calm ? { promise: 'L7', least } : undefined);

    // Of two single tries for the same keys at the same moment, one gets them.
    let won = 0;
    for (let round = 0; round < ROUNDS; round++) {
      const request = { lock: 'orders', keys: keysOf(`race-${round}`, 6) };
      const answers = await Promise.all([take(a!, request), take(b!, request)]);
      const winners = answers.filter(({ status }) => status === 'granted').length;
      if (winners > 1) world.violate('L1', 'two batches got the same keys');
      won += winners;
    }
    trial.measure('share of races with a winner', won / ROUNDS, calm(1));

    // A try that keeps failing on its first key neither closes the others nor keeps a rival off them.
    await take(c!, { lock: 'jobs', keys: ['a'] }, true);
    const doomed = { lock: 'jobs', keys: ['a', ...keysOf('job', 2 * ROUNDS)] };
    let trying = true;
    void (async () => {
      while (trying) await take(a!, doomed);
    })();
    let granted = 0;
    for (let round = 0; round < ROUNDS; round++) {
      const keys = doomed.keys.slice(1 + 2 * round, 3 + 2 * round);
      if ((await take(b!, { lock: 'jobs', keys })).status === 'granted') granted++;
    }
    trying = false;
    trial.measure('share granted beside a failing try', granted / ROUNDS, calm(1));

    // Batches that overlap and wait are all served.
    await site.pods.fill(trial.size(3, 20));
    const request = () => {
      const keys = world.dice.shuffled(keysOf('account', 8)).slice(0, 3);
      return { lock: 'orders', keys, waitMs: 60_000 };
    };
    const crowd = new Crowd(trial, site, { callers: trial.size(3, 40), holdMs: 5, request });
    const { rate } = await crowd.watch(6_000);
    trial.measure('grants a second', rate, calm(5));
    const waits = crowd.turns.map(
      ({ askedAt, answeredAt }) => Math.min(answeredAt, world.now) - askedAt,
    );
    trial.measure(
      'longest wait, ms',
      Math.max(...waits),
      world.faults.calm ? { promise: 'L7', most: 5_000 } : undefined,
    );
  },
};
