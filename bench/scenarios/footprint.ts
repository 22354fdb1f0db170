// A new sidecar starts, idles, and is then worked as hard as the machine allows.
import { setTimeout as sleep } from 'node:timers/promises';

import { COUNTERS } from '../app/names.ts';
import { Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';

const OURS = 'Tallylock';
const LOAD = { callers: 64, durationMs: 2500 };

export function footprint(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const app = lab.startApp();
    // Or the app's start would compete with the first sidecar's.
    await app.run('lostHolds', undefined);
    const samples = new Samples({
      ready: 'ready, ms',
      idle: 'idle, MB',
      peak: 'peak under load, MB',
      rate: 'calls a second',
      cpu: 'CPU per call, ms',
    });
    for (let run = 0; run < runs; run++) {
      const sidecar = await lab.startSidecar();
      await sleep(2000);
      const [idle, idleCpuMs, startedAt] = [
        sidecar.residentMb(),
        sidecar.cpuMs(),
        performance.now(),
      ];
      const counter = { kind: 'quota', sidecar: sidecar.address, name: COUNTERS.large } as const;
      let calls = (await app.run('count', { ...LOAD, counter, key: `run-${run}` })).admitted;
      for (const kind of ['timed', 'attached'] as const) {
        const locker = { kind, sidecars: [sidecar.address] };
        calls += 2 * (await app.run('lockCycles', { ...LOAD, locker })).waitsMs.length;
      }
      samples.add(OURS, {
        ready: sidecar.readyMs,
        idle,
        peak: sidecar.peakMb(),
        rate: (calls * 1000) / (performance.now() - startedAt),
        cpu: (sidecar.cpuMs() - idleCpuMs) / calls,
      });
      await sidecar.stop();
    }
    return {
      table: samples.table(),
      targets: [
        { what: 'Sidecar: ready, ms', values: samples.of(OURS, 'ready'), atMost: 1000 },
        { what: 'Sidecar: resident when idle, MB', values: samples.of(OURS, 'idle'), atMost: 90 },
        { what: 'Sidecar: peak under load, MB', values: samples.of(OURS, 'peak'), atMost: 180 },
      ],
    };
  });
}
