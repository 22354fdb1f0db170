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

const lastOf = (calls: Call[], op: string) =>
  calls.filter((call) => call.op === op).sort((a, b) => b.number! - a.number!)[0];

/** The times of a call that comes after all the others. */
function later(calls: Call[]) {
  const from = Math.max(...calls.map((call) => call.until ?? call.from)) + 1;
  return { from, until: from + 1 };
}

const nextGrant = (calls: Call[], step: number): Call => ({
  op: 'grant',
  id: 'another',
  number: lastOf(calls, 'grant').number! + step,
  ...later(calls),
});

function judgeWith(model: string, change: (calls: Call[]) => Call[]) {
  const name = longest(model);
  return judge({ ...history, [name]: { ...history[name], calls: change(history[name].calls) } });
}

test('Porcupine finds the history of a fault run linearizable', () => {
  const models = new Set(
    Object.values(history).flatMap(({ model, calls }) => calls.map(() => model)),
  );
  expect(models).toEqual(new Set(['lock', 'quota', 'sequence']));
  expect(judge(history)).toEqual([]);
  expect(judgeWith('lock', (calls) => [...calls, nextGrant(calls, 1)])).toEqual([]);
});

const TAMPERINGS: [string, string, (calls: Call[]) => Call[]][] = [
  [
    'a hold that outlasts the next grant',
    'lock',
    (calls) => {
      const [end, grant] = [lastOf(calls, 'end'), nextGrant(calls, 1)];
      return [...calls.filter((call) => call !== end), grant, { ...end, from: grant.until! + 1 }];
    },
  ],
  ['a token that goes back', 'lock', (calls) => [...calls, nextGrant(calls, -1)]],
  [
    'an add above the limit',
    'quota',
    (calls) => [
      ...calls,
      { op: 'add', id: 'extra', number: history[longest('quota')].limit, ...later(calls) },
    ],
  ],
  [
    'a remove of what was never admitted',
    'quota',
    (calls) => [...calls, { op: 'remove', id: 'extra', removed: true, ...later(calls) }],
  ],
  [
    'a number given twice',
    'sequence',
    (calls) => [...calls, { ...lastOf(calls, 'next'), ...later(calls) }],
  ],
];

test.each(TAMPERINGS)('it rejects %s', (_, model, tamper) => {
  expect(judgeWith(model, tamper)).toEqual([
    `Porcupine: the history of ${longest(model)} is Illegal`,
  ]);
});
