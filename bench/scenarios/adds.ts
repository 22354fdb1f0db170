// Adds on one hot key: far below its limit, racing for the last room, and once it is full.
import { COUNTERS, LARGE_LIMIT, SMALL_LIMIT } from '../app/names.ts';
import { COST_HEADERS, costPer } from '../bill.ts';
import { ratio, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { OURS, RELEASED } from '../sidecar.ts';
import { startHotKey, type Subject } from './hot-key.ts';

const STRICT = `${OURS}, Strict`;
const PAPER = "our build of the paper's design";
const WARM_UP_MS = 10_000;

export function adds(runs: number): Promise<Findings> {
  return Lab.use(async (lab) => {
    const [current, released] = [await startHotKey(lab), await startHotKey(lab, RELEASED)];
    const podsOf = (name: string) => (name === RELEASED ? released : current);
    const quotas = (...names: string[]) =>
      names.map((name): Subject => (sidecar) => ({ kind: 'quota', sidecar, name }));
    const peers = (kind: 'paper' | 'transaction') =>
      [LARGE_LIMIT, SMALL_LIMIT].map((limit): Subject => () => ({
        kind,
        endpoint: lab.endpoint,
        limit,
      }));
    const subjects = Object.entries({
      [OURS]: quotas(COUNTERS.large, COUNTERS.small),
      [STRICT]: quotas(COUNTERS.largeStrict, COUNTERS.smallStrict),
      [RELEASED]: quotas(COUNTERS.large, COUNTERS.small),
      [PAPER]: peers('paper'),
      'a transaction per add': peers('transaction'),
    }) as [string, [Subject, Subject]][];
    for (const [name, [large]] of subjects)
      await podsOf(name).load(large, { durationMs: WARM_UP_MS });

    const samples = new Samples({
      rate: 'adds a second',
      errors: 'errors',
      overshoot: `over a limit of ${SMALL_LIMIT}`,
      refusalWrites: 'writes per refusal',
      ...COST_HEADERS,
    });
    for (let run = 0; run < runs; run++) {
      for (const [name, [large, small]] of subjects) {
        const { load, verify } = podsOf(name);
        const open = await load(large, { durationMs: 3000 });
        if (open.errors === 0) await verify(large, open.key, open.admitted);
        const race = await load(small, { callsPerApp: SMALL_LIMIT });
        const full = await load(small, { callsPerApp: SMALL_LIMIT / 2 }, race.key);
        samples.add(name, {
          rate: open.admitted / open.seconds,
          errors: open.errors + race.errors + full.errors,
          overshoot: race.admitted + full.admitted - SMALL_LIMIT,
          refusalWrites: full.bill.writes / full.refused,
          ...costPer(open.admitted, open.bill),
        });
      }
    }

    // These promise never, so the worst run counts.
    const worst = (figure: 'errors' | 'overshoot' | 'refusalWrites') => [
      Math.max(...samples.of(OURS, figure).map(Math.abs)),
    ];
    return {
      table: samples.table('per add'),
      targets: [
        {
          what: "Hot key: adds a second ÷ the paper's design",
          values: ratio(samples.of(OURS, 'rate'), samples.of(PAPER, 'rate')),
          atLeast: 2,
        },
        { what: 'Hot key: requests per add', values: samples.of(OURS, 'requests'), atMost: 1.2 },
        {
          what: 'Hot key, Strict: requests per add',
          values: samples.of(STRICT, 'requests'),
          atMost: 0.25,
        },
        { what: 'Hot key: errors', values: worst('errors'), atMost: 0 },
        { what: 'Hot key: overshoot', values: worst('overshoot'), atMost: 0 },
        { what: 'Full key: writes per refusal', values: worst('refusalWrites'), atMost: 0 },
      ],
      panels: [samples.panel('One hot key, 64 callers: adds a second (more is better)', 'rate')],
    };
  });
}
