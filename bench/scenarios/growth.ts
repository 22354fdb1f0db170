// The same calls on two stores, of which one has ten times the keys, holds and entries.
import { COUNTERS } from '../app/names.ts';
import { costPer, onlyCalls } from '../bill.ts';
import { ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';

const [SMALL, LARGE] = [1000, 10_000];
const CALLERS = 32;
const PROBE_CALLS = 1000;

/** The larger sidecar warms up while it fills its store, and the smaller must be as warm. */
const WARM_UP_CALLS = 4000;

const KINDS = ['timed lock', 'attached lock', 'add'] as const;

const label = (kind: string, size: number) => `${kind}, at ${size.toLocaleString('en-US')}`;

async function grow(lab: Lab, size: number) {
  const [sidecar, app] = [await lab.startSidecar(), lab.startApp()];
  const { address } = sidecar;
  const cycles = (kind: 'timed' | 'attached', calls: number) => {
    const locker = { kind, sidecars: [address] };
    return app.run('lockCycles', { callers: CALLERS, calls, keySpace: size, locker });
  };
  async function add(key: string, calls: number) {
    const counter = { kind: 'quota', sidecar: address, name: COUNTERS.large } as const;
    const { errors } = await app.run('count', { callers: CALLERS, calls, counter, key });
    if (errors > 0) throw new Error(`${errors} adds failed`);
  }
  await cycles('timed', Math.max(size, WARM_UP_CALLS));
  await cycles('attached', WARM_UP_CALLS / 2);
  await app.run('keepHolds', { sidecar: address, holds: size });
  await add('full', Math.max(size, WARM_UP_CALLS));

  return async function probe(kind: (typeof KINDS)[number], run: number) {
    // The probe's own entries would double the small key, so it gets a new one for each run.
    const key = size === SMALL ? `run-${run}` : 'full';
    if (kind === 'add' && size === SMALL) await add(key, size - PROBE_CALLS / 2);
    const cpuBeforeMs = sidecar.cpuMs();
    const [, bill] = await lab.meter<unknown>(
      () =>
        kind === 'add'
          ? add(key, PROBE_CALLS)
          : cycles(kind === 'timed lock' ? 'timed' : 'attached', PROBE_CALLS),
      onlyCalls(),
    );
    return { cpu: (sidecar.cpuMs() - cpuBeforeMs) / PROBE_CALLS, ...costPer(PROBE_CALLS, bill) };
  };
}

export async function growth(runs: number): Promise<Findings> {
  const samples = new Samples({
    cpu: 'sidecar CPU, ms',
    requests: 'requests',
    dollars: '$ per million',
  });
  await Lab.use((smallLab) =>
    Lab.use(async (largeLab) => {
      const [small, large] = [await grow(smallLab, SMALL), await grow(largeLab, LARGE)];
      for (let run = 0; run < runs; run++) {
        for (const kind of KINDS) {
          samples.add(label(kind, SMALL), await small(kind, run));
          samples.add(label(kind, LARGE), await large(kind, run));
        }
      }
    }),
  );
  const targets = (['cpu', 'dollars'] as const).flatMap((figure) =>
    KINDS.map((kind) => ({
      what: `Ten times the size: ${figure === 'cpu' ? 'CPU' : figure} per ${kind}`,
      values: ratio(samples.of(label(kind, LARGE), figure), samples.of(label(kind, SMALL), figure)),
      atMost: 1.2,
    })),
  );
  return { table: samples.table('keys, holds and entries'), targets };
}
