// A new sidecar starts, idles, and is then worked as hard as the machine allows.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import { COUNTERS } from '../app/names.ts';
import { ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { OURS, RELEASED, VERSIONS } from '../sidecar.ts';
import { usageOf, type Usage } from '../usage.ts';

/** The same calls for each version, since an add and a lock call differ in cost. */
const LOAD = { callers: 64, calls: 2000 };

/** Gives the CPU time of the process since now. */
function stopwatch({ cpuMs }: Usage): () => number {
  const before = cpuMs();
  return () => cpuMs() - before;
}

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
      cpu: 'CPU per call, ms: sidecar',
      app: 'app',
      proxy: 'proxy',
      store: 'store',
    });
    for (let run = 0; run < runs; run++) {
      for (const version of VERSIONS) {
        const sidecar = await lab.startSidecar({ version });
        await sleep(2000);
        const [idle, startedAt] = [sidecar.residentMb(), performance.now()];
        const watches = [sidecar, app, usageOf(process.pid), lab.store].map(stopwatch);
        const counter = { kind: 'quota', sidecar: sidecar.address, name: COUNTERS.large } as const;
        let calls = (await app.run('count', { ...LOAD, counter, key: randomUUID() })).admitted;
        for (const kind of ['timed', 'attached'] as const) {
          const locker = { kind, sidecars: [sidecar.address] };
          calls += 2 * (await app.run('lockCycles', { ...LOAD, locker })).waitsMs.length;
        }
        const [cpu = NaN, inApp = NaN, proxy = NaN, store = NaN] = watches.map(
          (spentMs) => spentMs() / calls,
        );
        const rate = (calls * 1000) / (performance.now() - startedAt);
        const memory = { idle, peak: sidecar.peakMb() };
        samples.add(version, {
          ready: sidecar.readyMs,
          ...memory,
          rate,
          cpu,
          app: inApp,
          proxy,
          store,
        });
        await sidecar.stop();
      }
    }
    return {
      table: samples.table(),
      targets: [
        { what: 'Sidecar: ready, ms', values: samples.of(OURS, 'ready'), atMost: 1000 },
        { what: 'Sidecar: resident when idle, MB', values: samples.of(OURS, 'idle'), atMost: 75 },
        { what: 'Sidecar: peak under load, MB', values: samples.of(OURS, 'peak'), atMost: 180 },
        {
          what: 'Sidecar: CPU per call ÷ version 0.1.0',
          values: ratio(samples.of(OURS, 'cpu'), samples.of(RELEASED, 'cpu')),
          atMost: 0.75,
        },
      ],
    };
  });
}
