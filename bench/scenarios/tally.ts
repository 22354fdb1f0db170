// Increments of one hot key of a Tally.
import { COST_HEADERS, costPer } from '../bill.ts';
import { Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { startHotKey, type Subject } from './hot-key.ts';

const OURS = 'Tallylock';

const views: Subject = (sidecar) => ({ kind: 'tally', sidecar });

export function tally(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const { load, verify } = await startHotKey(lab);
    await load(views, { durationMs: 2000 });
    const samples = new Samples({ rate: 'increments a second', writes: 'writes', ...COST_HEADERS });
    for (let run = 0; run < runs; run++) {
      const { admitted, errors, seconds, bill, key } = await load(views, { durationMs: 2000 });
      if (errors > 0) throw new Error(`${errors} increments failed`);
      await verify(views, key, admitted);
      const writes = bill.writes / admitted;
      samples.add(OURS, { rate: admitted / seconds, writes, ...costPer(admitted, bill) });
    }
    return {
      table: samples.table('per increment'),
      targets: [
        { what: 'Tally: writes per increment', values: samples.of(OURS, 'writes'), atMost: 0.1 },
      ],
    };
  });
}
