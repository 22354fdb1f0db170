// One caller takes and releases free keys.
import type { CycleReport, Cycles, Locker } from '../app/locking.ts';
import { COST_HEADERS, costPer, onlyCalls } from '../bill.ts';
import { median, percentile, ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { RELEASED } from '../sidecar.ts';

const FLOOR = 'one bare SDK write';
const TIMED = 'Tallylock, timed';
const ATTACHED = 'Tallylock, attached';
const REENTRY = 'Tallylock, re-entry';
const SAME_KEY = ', one key';
const OURS = [TIMED, ATTACHED, TIMED + SAME_KEY, ATTACHED + SAME_KEY];
const PEERS = ['npm client', 'Java client'] as const;

const WARM_UP = { callers: 16, calls: 2000 };
const CALLS = 120;

export function uncontended(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const { endpoint } = lab;
    const { address: sidecar } = await lab.startSidecar();
    const released = await lab.startSidecar({ version: RELEASED });
    const [app, java] = [lab.startApp(), await lab.startJavaPeer()];
    const inApp = (locker: Locker, key?: string) => (job: Cycles) =>
      app.run('lockCycles', { ...job, locker, key });
    const subjects: Record<string, (job: Cycles) => Promise<CycleReport>> = {
      [FLOOR]: inApp({ kind: 'floor', endpoint }),
      [TIMED]: inApp({ kind: 'timed', sidecars: [sidecar] }),
      [ATTACHED]: inApp({ kind: 'attached', sidecars: [sidecar] }),
      [`${RELEASED}, timed`]: inApp({ kind: 'timed', sidecars: [released.address] }),
      [PEERS[0]]: inApp({ kind: 'npm', endpoint }),
      [PEERS[1]]: (job) => java.lockCycles(job),
    };
    for (const cycles of Object.values(subjects)) await cycles(WARM_UP);
    subjects[TIMED + SAME_KEY] = inApp({ kind: 'timed', sidecars: [sidecar] }, 'timed');
    subjects[ATTACHED + SAME_KEY] = inApp({ kind: 'attached', sidecars: [sidecar] }, 'attached');
    await app.run('keepHolds', { sidecar, holds: 1 });

    const samples = new Samples({ median: 'acquire, ms', p99: '99th, ms', ...COST_HEADERS });
    async function measure(subject: string, waits: () => Promise<readonly number[]>) {
      const [waitsMs, bill] = await lab.meter(waits, onlyCalls());
      const times = { median: median(waitsMs), p99: percentile(waitsMs, 99) };
      samples.add(subject, { ...times, ...costPer(CALLS, bill) });
    }
    for (let run = 0; run < runs; run++) {
      for (const [subject, cycles] of Object.entries(subjects)) {
        await measure(subject, async () => (await cycles({ callers: 1, calls: CALLS })).waitsMs);
      }
      await measure(REENTRY, () => app.run('reenter', { sidecar, calls: CALLS }));
    }

    const ours = samples.among(OURS, 'median', Math.max);
    return {
      table: samples.table('per acquire and release'),
      targets: [
        {
          what: 'Uncontended: requests for an acquire and its release',
          values: samples.among(OURS, 'requests', Math.max),
          atMost: 2,
        },
        {
          what: 'Uncontended: acquire ÷ the floor',
          values: ratio(ours, samples.of(FLOOR, 'median')),
          atMost: 1.25,
        },
        {
          what: 'Uncontended: acquire ÷ the best peer',
          values: ratio(ours, samples.among(PEERS, 'median', Math.min)),
          atMost: 0.65,
        },
        { what: 'Re-entry: requests', values: samples.of(REENTRY, 'requests'), atMost: 0 },
      ],
      panels: [
        samples.panel('Uncontended acquire, ms (less is better)', 'median', [
          FLOOR,
          TIMED,
          ATTACHED,
          ...PEERS,
        ]),
      ],
    };
  });
}
