// Adds pile up on one key while the stream is stopped, and are then counted.
import type { Counter } from '../app/counting.ts';
import { COUNTERS, LARGE_LIMIT } from '../app/names.ts';
import { COST_HEADERS, costPer } from '../bill.ts';
import { ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';

const OURS = 'Tallylock';
const PAPER = "our build of the paper's design";
const EVENTS = 1000;

export async function backlog(runs: number): Promise<Findings> {
  const samples = new Samples({
    rate: 'events a second',
    transactions: 'transactions',
    ...COST_HEADERS,
  });
  // A consumer starts at the oldest record, so each run needs a store of its own.
  for (let run = 0; run < runs; run++) {
    await Lab.use(
      async (lab) => {
        const { endpoint } = lab;
        const [{ address: sidecar }, app] = [await lab.startSidecar(), lab.startApp()];
        const subjects: [string, Counter & { kind: 'quota' | 'paper' }][] = [
          [OURS, { kind: 'quota', sidecar, name: COUNTERS.large }],
          [PAPER, { kind: 'paper', endpoint, limit: LARGE_LIMIT }],
        ];
        for (const [name, counter] of subjects) {
          const subject = { counter, key: 'behind' };
          await app.run('count', { ...subject, callers: 32, calls: EVENTS });
          const [elapsedMs, bill] = await lab.meter(
            () => app.run('drainStream', { kind: counter.kind, endpoint }),
            ({ caller }) => !caller.startsWith('sidecar'),
          );
          const { eventual } = await app.run('used', subject);
          if (eventual !== EVENTS)
            throw new Error(`${name} counted ${eventual} of ${EVENTS} events`);
          const transactions = bill.transactions / EVENTS;
          samples.add(name, {
            rate: (EVENTS * 1000) / elapsedMs,
            transactions,
            ...costPer(EVENTS, bill),
          });
        }
      },
      { streams: true },
    );
  }
  return {
    table: samples.table('per event'),
    targets: [
      {
        what: 'Backlog: transactions per 50 events',
        values: samples.of(OURS, 'transactions').map((each) => each * 50),
        atMost: 1,
      },
      {
        what: "Backlog: events a second ÷ the paper's design",
        values: ratio(samples.of(OURS, 'rate'), samples.of(PAPER, 'rate')),
        atLeast: 5,
      },
    ],
    panels: [samples.panel('Stream backlog on one key: events a second (more is better)', 'rate')],
  };
}
