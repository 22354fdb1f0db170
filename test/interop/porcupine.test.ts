import { faultRun } from '../faults/fault-run.ts';
import { judge, type Call, type History } from '../faults/history.ts';

let history: History;

beforeAll(async () => {
  ({ history } = await faultRun({ seed: 2, durationMs: 8000 }));
}, 240_000);

const longest = (model: string) =>
  Object.keys(history)
    .filter((name) => history[name].model === model)
    .sort((a, b) => history[b].calls.length - history[a].calls.length)[0];

/** Two calls of one kind, of which the first was over before the second began. */
function inTurn(calls: Call[], op: string): [Call, Call] {
  const all = calls.filter((call) => call.op === op).sort((a, b) => a.from - b.from);
  expect(all[0].until).toBeLessThan(all.at(-1)!.from);
  return [all[0], all.at(-1)!];
}

test('Porcupine finds the history of a fault run linearizable', () => {
  for (const model of ['lock', 'quota', 'sequence']) {
    expect(history[longest(model)].calls.length).toBeGreaterThan(2);
  }
  expect(judge(history)).toEqual([]);
});

const TAMPERINGS: [string, string, (calls: Call[]) => Call[]][] = [
  [
    'a hold that outlasts the next grant',
    'lock',
    (calls) => {
      const [first, last] = inTurn(calls, 'grant');
      return calls.map((call) =>
        call.op === 'end' && call.number === first.number
          ? { ...call, from: last.until! + 1 }
          : call,
      );
    },
  ],
  [
    'a token that goes back',
    'lock',
    (calls) => {
      const [first, last] = inTurn(calls, 'grant');
      return calls.map((call) =>
        call.number === last.number ? { ...call, number: first.number! - 1 } : call,
      );
    },
  ],
  [
    'an add above the limit',
    'quota',
    (calls) => {
      const after = Math.max(...calls.map(({ from, until }) => until ?? from)) + 1;
      return [
        ...calls,
        {
          op: 'add',
          id: 'extra',
          number: history[longest('quota')].limit,
          from: after,
          until: after + 1,
        },
      ];
    },
  ],
  [
    'a remove of what was never admitted',
    'quota',
    (calls) => [...calls, { op: 'remove', id: 'extra', removed: true, from: 0, until: 1 }],
  ],
  [
    'a number given twice',
    'sequence',
    (calls) => {
      const [first, last] = inTurn(calls, 'next');
      return calls.map((call) => (call === last ? { ...call, number: first.number } : call));
    },
  ],
];

test.each(TAMPERINGS)('it rejects %s', (_, model, tamper) => {
  const name = longest(model);
  const tampered = { ...history[name], calls: tamper(history[name].calls) };
  expect(judge({ ...history, [name]: tampered })).toEqual([
    `Porcupine: the history of ${name} is Illegal`,
  ]);
});
