// The steps of one hand-over, from the holder's release to the waiter's grant.
import { onlyCalls } from '../bill.ts';
import { median, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { VERSIONS } from '../sidecar.ts';

const WARM_UP = { callers: 16, calls: 2000 };

/** A holder knows of a line from its own grant. Of a lone waiter it hears only as it releases. */
const SIDECARS = { 'in a line': 3, 'to a lone waiter': 2 };

export function handOver(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const app = lab.startApp();
    const samples = new Samples({
      toStore: 'release to first write, ms',
      writes: 'writes',
      inStore: 'from there to last reply, ms',
      toWaiter: 'to the grant, ms',
      all: 'in all, ms',
    });
    const subjects = new Map<string, string[]>();
    for (const version of VERSIONS) {
      const sidecars = (await lab.startSidecars(3, version)).map(({ address }) => address);
      await app.run('lockCycles', { ...WARM_UP, locker: { kind: 'attached', sidecars } });
      for (const [name, count] of Object.entries(SIDECARS)) {
        subjects.set(`${version}, ${name}`, sidecars.slice(0, count));
      }
    }
    for (let run = 0; run < runs; run++) {
      for (const [subject, sidecars] of subjects) {
        const [handOvers, { requests }] = await lab.meter(
          () => app.run('handOver', { sidecars, times: 30 }),
          onlyCalls(),
        );
        const steps = handOvers.map(({ releasedAt, grantedAt }) => {
          const writes = requests.filter(
            ({ write, arrivedAt }) => write && arrivedAt > releasedAt && arrivedAt < grantedAt,
          );
          const [arrivedAt, answeredAt] = [
            writes[0]?.arrivedAt ?? NaN,
            writes.at(-1)?.answeredAt ?? NaN,
          ];
          return {
            writes: writes.length,
            toStore: arrivedAt - releasedAt,
            inStore: answeredAt - arrivedAt,
            toWaiter: grantedAt - answeredAt,
            all: grantedAt - releasedAt,
          };
        });
        const of = (step: keyof (typeof steps)[number]): number =>
          median(steps.map((each) => each[step]));
        samples.add(subject, {
          writes: of('writes'),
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
