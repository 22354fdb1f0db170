// The easy case at scale: every pod adds to a key of its own.
import type { CounterDefinition } from '../../../../core/definitions/types.ts';
import type { Scenario } from '../scenario.ts';
import { Site } from '../site.ts';
import { Stream } from './stream.ts';

const LIMIT = 3;

const SEATS: CounterDefinition = {
  kind: 'Counter',
  name: 'seats',
  type: 'Quota',
  limit: LIMIT,
  enforcement: 'Hybrid',
  overrides: new Map(),
};

export const manyTenants: Scenario = {
  name: 'many-tenants',
  async run(trial) {
    const { world } = trial;
    const { pods, countersTable } = new Site(trial, { counters: [SEATS] });
    const stream = new Stream(world, countersTable);
    await pods.fill(trial.size(3, 500));
    stream.start();
    let admitted = 0;
    await Promise.all(
      pods.members.map(async ({ process, service }) => {
        for (let n = 0; n <= LIMIT; n++) {
          await world.sleep(world.dice.between(0, 2_000));
          const request = { counter: SEATS.name, key: process.name, id: `seat-${n}` };
          const { status } = await process.call(() => service.counters.add(request));
          if (status === 'admitted') admitted++;
        }
      }),
    );
    while (!stream.drained) await world.sleep(1_000);
    const { meter } = countersTable;
    const exactly = { promise: 'C3', least: LIMIT, most: LIMIT };
    trial.measure('admitted a key', admitted / pods.members.length, exactly);
    trial.measure('write units an add', meter.units('write') / admitted);
    trial.measure('index units an add', meter.units('index') / admitted);
  },
};
