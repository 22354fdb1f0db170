// Sixteen callers want one key, and each holds it for 5 ms.
import { randomUUID } from 'node:crypto';

import type { CycleReport, Cycles } from '../app/locking.ts';
import { COST_HEADERS, costPer } from '../bill.ts';
import { median, percentile, ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { OURS, VERSIONS } from '../sidecar.ts';

const CONTENTION = { callers: 16, holdMs: 5, durationMs: 4000 };
const WARM_UP = { callers: 16, calls: 2000 };

/**
 * The range in which the best setting lies, and the Java client's default. At its default the npm
 * client sleeps for 20 s after each miss, and the last of the callers would wait for minutes.
 */
const POLLS_MS = { npm: [0, 10, 50], Java: [undefined, 0, 10, 50] };

type Subjects = Record<string, (job: Cycles) => Promise<CycleReport>>;

export function contended(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const { endpoint } = lab;
    const [app, java] = [lab.startApp(), await lab.startJavaPeer()];
    const ours: Subjects = {};
    const callersOf = new Map<string, string[]>();
    for (const version of VERSIONS) {
      const started = await lab.startSidecars(4, version);
      const sidecars = started.map(({ address }) => address);
      for (const kind of ['timed', 'attached'] as const) {
        const cycles = (job: Cycles) =>
          app.run('lockCycles', { ...job, locker: { kind, sidecars } });
        await cycles(WARM_UP);
        await cycles({ ...CONTENTION, durationMs: 1000, key: randomUUID() });
        ours[`${version}, ${kind}`] = cycles;
        callersOf.set(
          `${version}, ${kind}`,
          started.map(({ name }) => name),
        );
      }
    }
    const npm = (job: Cycles, pollMs?: number) =>
      app.run('lockCycles', { ...job, locker: { kind: 'npm', endpoint, pollMs } });
    const peers: Subjects = {};
    for (const [name, cycles] of Object.entries({ npm, Java: java.lockCycles })) {
      await cycles(WARM_UP);
      for (const pollMs of POLLS_MS[name as keyof typeof POLLS_MS]) {
        const setting = pollMs === undefined ? 'default' : `${pollMs} ms polls`;
        peers[`${name} client, ${setting}`] = (job) => cycles(job, pollMs);
      }
    }

    const samples = new Samples({
      rate: 'grants a second',
      median: 'median wait, ms',
      p99: '99th, ms',
      ...COST_HEADERS,
    });
    for (let run = 0; run < runs; run++) {
      for (const [subject, cycles] of Object.entries({ ...ours, ...peers })) {
        const [{ grants, waitsMs, elapsedMs }, bill] = await lab.meter(
          () => cycles({ ...CONTENTION, key: randomUUID() }),
          // Sidecars stand by while another subject runs, and their polls are not its own.
          ({ caller }) => callersOf.get(subject)?.includes(caller) ?? !caller.startsWith('sidecar'),
        );
        samples.add(subject, {
          rate: (grants * 1000) / elapsedMs,
          median: median(waitsMs),
          p99: percentile(waitsMs, 99),
          ...costPer(waitsMs.length, bill),
        });
      }
    }

    const fastest = samples.among(Object.keys(peers), 'rate', Math.max);
    const fairest = samples.among(Object.keys(peers), 'p99', Math.min);
    return {
      table: samples.table('per grant'),
      targets: ['timed', 'attached'].flatMap((kind) => {
        const [subject, label] = [`${OURS}, ${kind}`, `Contended, ${kind}`];
        return [
          {
            what: `${label}: grants a second ÷ the best peer`,
            values: ratio(samples.of(subject, 'rate'), fastest),
            atLeast: 1.3,
          },
          {
            what: `${label}: 99th-percentile wait ÷ the best peer`,
            values: ratio(samples.of(subject, 'p99'), fairest),
            atMost: 0.25,
          },
          {
            what: `${label}: requests per grant`,
            values: samples.of(subject, 'requests'),
            atMost: 3,
          },
        ];
      }),
      panels: [
        samples.panel('16 contenders: grants a second (more is better)', 'rate'),
        samples.panel('16 contenders: 99th-percentile wait, ms (less is better)', 'p99'),
      ],
    };
  });
}
