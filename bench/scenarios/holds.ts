// What a sidecar costs while nothing happens: with no hold, with one, and with 10,000.
import { setTimeout as sleep } from 'node:timers/promises';

import { ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';

const HOLDS = { 'no hold': 0, '1 hold': 1, '10,000 holds': 10_000 };

/** The default `--session-ttl`, which is a whole number of heartbeats. */
const WINDOW_MS = 10_000;

export function holds(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const app = lab.startApp();
    const subjects = [];
    for (const [name, count] of Object.entries(HOLDS)) {
      const sidecar = await lab.startSidecar();
      await app.run('keepHolds', { sidecar: sidecar.address, holds: count });
      subjects.push({ name, sidecar });
    }

    const samples = new Samples({
      writes: 'writes in 10 s',
      reads: 'reads in 10 s',
      cpu: 'CPU, millicores',
      peak: 'peak resident, MB',
    });
    for (let run = 0; run < runs; run++) {
      const watches = subjects.map(({ name, sidecar }) => ({
        name,
        sidecar,
        cpuMs: sidecar.cpuMs(),
      }));
      const [, { requests }] = await lab.meter(() => sleep(WINDOW_MS));
      for (const { name, sidecar, cpuMs } of watches) {
        const own = requests.filter(({ caller }) => caller === sidecar.name);
        const writes = own.filter(({ write }) => write).length;
        const cpu = ((sidecar.cpuMs() - cpuMs) * 1000) / WINDOW_MS;
        samples.add(name, { writes, reads: own.length - writes, cpu, peak: sidecar.peakMb() });
      }
    }
    const lost = await app.run('lostHolds', undefined);
    if (lost > 0) throw new Error(`${lost} holds were lost`);

    return {
      table: samples.table('an idle sidecar with'),
      targets: [
        {
          what: '10,000 holds: writes ÷ those of one hold',
          values: ratio(samples.of('10,000 holds', 'writes'), samples.of('1 hold', 'writes')),
          atMost: 1,
        },
        {
          what: '10,000 holds: peak resident, MB',
          values: samples.of('10,000 holds', 'peak'),
          atMost: 240,
        },
      ],
    };
  });
}
