// The steps of one hand-over, from the holder's release to the waiter's grant.
import { onlyCalls } from '../bill.ts';
import { median, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { VERSIONS } from '../sidecar.ts';

const WARM_UP = { callers: 16, calls: 2000 };

export function handOver(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const app = lab.startApp();
    const samples = new Samples({
      toStore: 'release to its write, ms',
      inStore: 'the write, ms',
      toWaiter: 'its reply to the grant, ms',
      all: 'in all, ms',
    });
    const pairs = new Map<string, string[]>();
    for (const version of VERSIONS) {
      const sidecars = (await lab.startSidecars(2, version)).map(({ address }) => address);
      await app.run('lockCycles', { ...WARM_UP, locker: { kind: 'attached', sidecars } });
      pairs.set(version, sidecars);
    }
    for (let run = 0; run < runs; run++) {
      for (const [version, sidecars] of pairs) {
        const [handOvers, { requests }] = await lab.meter(
          () => app.run('handOver', { sidecars, times: 30 }),
          onlyCalls(),
        );
        const steps = handOvers.map(({ releasedAt, grantedAt }) => {
          const { arrivedAt = NaN, answeredAt = NaN } =
            requests.find((each) => each.write && each.arrivedAt > releasedAt) ?? {};
          return {
            toStore: arrivedAt - releasedAt,
            inStore: answeredAt - arrivedAt,
            toWaiter: grantedAt - answeredAt,
            all: grantedAt - releasedAt,
          };
        });
        const of = (step: keyof (typeof steps)[number]): number =>
          median(steps.map((each) => each[step]));
        samples.add(version, {
          toStore: of('toStore'),
          inStore: of('inStore'),
          toWaiter: of('toWaiter'),
          all: of('all'),
        });
      }
    }
    return { table: samples.table('a hand-over'), targets: [] };
  });
}
