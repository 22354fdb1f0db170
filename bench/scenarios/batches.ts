// One caller takes batches and paths of free keys.
import type { Batch } from '../app/batching.ts';
import { COST_HEADERS, costPer, onlyCalls } from '../bill.ts';
import { median, ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { OURS, RELEASED, VERSIONS } from '../sidecar.ts';

const ONE = 'one key';
const BATCHES: Record<string, Batch> = {
  [ONE]: { waitMs: 0 },
  '20 keys': { keys: 20, waitMs: 0 },
  '20 keys, with a wait': { keys: 20, waitMs: 10_000 },
  'a path of 6': { segments: 6, waitMs: 10_000 },
};
const CALLS = 15;
/** As many writes as the other scenarios warm up with. The released sidecar is no faster warm. */
const WARM_UP = { [OURS]: 100, [RELEASED]: 10 };

export function batches(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const app = lab.startApp();
    const samples = new Samples({ median: 'acquire, ms', ...COST_HEADERS });
    const sidecars = new Map<string, string>();
    for (const version of VERSIONS) {
      const { address: sidecar } = await lab.startSidecar({ version });
      await app.run('takeBatches', { keys: 20, waitMs: 0, sidecar, calls: WARM_UP[version] });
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
