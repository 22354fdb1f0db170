// One caller takes batches and paths of free keys.
import type { Batch } from '../app/batching.ts';
import { COST_HEADERS, costPer, onlyCalls } from '../bill.ts';
import { median, ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { OURS, VERSIONS } from '../sidecar.ts';

const ONE = 'one key';
const BATCHES: Record<string, Batch> = {
  [ONE]: { waitMs: 0 },
  '20 keys': { keys: 20, waitMs: 0 },
  '20 keys, with a wait': { keys: 20, waitMs: 10_000 },
  'a path of 6': { segments: 6, waitMs: 10_000 },
};
const CALLS = 15;
const WARM_UP = { callers: 16, calls: 2000 };
const WARM_UP_BATCHES = 30;

export function batches(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const app = lab.startApp();
    const samples = new Samples({ median: 'acquire, ms', ...COST_HEADERS });
    const sidecars = new Map<string, string>();
    for (const version of VERSIONS) {
      const { address: sidecar } = await lab.startSidecar({ version });
      await app.run('lockCycles', { ...WARM_UP, locker: { kind: 'timed', sidecars: [sidecar] } });
      await app.run('takeBatches', { keys: 20, waitMs: 0, sidecar, calls: WARM_UP_BATCHES });
      sidecars.set(version, sidecar);
    }
    for (let run = 0; run < runs; run++) {
      for (const [version, sidecar] of sidecars) {
        for (const [name, batch] of Object.entries(BATCHES)) {
          const take = (): Promise<number[]> =>
            app.run('takeBatches', { ...batch, sidecar, calls: CALLS });
          const [waitsMs, bill] = await lab.meter(take, onlyCalls());
          samples.add(`${version}, ${name}`, { median: median(waitsMs), ...costPer(CALLS, bill) });
        }
      }
    }
    const time = (name: string) => samples.of(`${OURS}, ${name}`, 'median');
    return {
      table: samples.table('per acquire and release'),
      targets: Object.keys(BATCHES)
        .filter((name) => name !== ONE)
        .map((name) => ({
          what: `Free keys: ${name} ÷ one key`,
          values: ratio(time(name), time(ONE)),
          atMost: 3,
        })),
    };
  });
}
