// Each alert of the chart, judged by `promtool test rules`.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from '@jest/globals';
import { parse } from 'yaml';
import { ROOT, startProcess } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';

const FILE = `${ROOT}charts/tallylock/files/alerts.yaml`;
const rules = parse(readFileSync(FILE, 'utf8')).groups.flatMap((group) => group.rules);
const folder = mkdtempSync(join(tmpdir(), 'tallylock-alerts-'));
afterAll(() => rmSync(folder, { recursive: true }));

const POD = 'namespace="shop",pod="web"';
const STORE = 'store="shop/default"';

/** A series, its 20 minutes in health and in trouble, and the labels that its alert must have. */
const CASES = {
  TallylockSidecarNotReady: [`tallylock_ready{${POD}}`, '1x16 0x3', '0x20', POD],
  TallylockHoldsLost: [
    `tallylock_holds_ended_total{${POD},lock="orders",reason="lost"}`,
    '1x20',
    '0x15 1x4',
    'namespace="shop",lock="orders"',
  ],
  TallylockStoreErrors: [
    `tallylock_store_requests_total{${POD},table="t",outcome="throttled"}`,
    '0+4x20',
    '0+20x20',
    'table="t"',
  ],
  TallylockOverloaded: [
    `tallylock_calls_total{${POD},code="resource_exhausted"}`,
    '0x17 1x2',
    '0+1x20',
    POD,
  ],
  TallylockQuotaNearLimit: [
    `tallylock_near_limit_total{${POD},counter="seats"}`,
    '3x20',
    '0x15 1x4',
    'namespace="shop",counter="seats"',
  ],
  TallylockStreamLag: [
    `tallylock_operator_backlog_oldest_seconds{${STORE}}`,
    '9x20',
    '11x20',
    STORE,
  ],
  TallylockParkedMessages: [`tallylock_operator_parked_messages{${STORE}}`, '0x20', '1x20', STORE],
  TallylockObjectsStalled: [
    'tallylock_operator_objects{kind="Lock",state="stalled"}',
    '0x10 1x9',
    '1x20',
    'kind="Lock"',
  ],
  TallylockNoLeader: ['tallylock_operator_leader', '1x15 0x4', '0x20', ''],
};

/** Outcomes that are part of the protocols, and no errors. */
const BACKGROUND = ['ok', 'condition-failed', 'conflict'].map((outcome) => ({
  series: `tallylock_store_requests_total{${POD},table="t",outcome="${outcome}"}`,
  values: '0+50x20',
}));

test('every alert has a case', () => {
  expect(rules.map(({ alert }) => alert)).toEqual(Object.keys(CASES));
});

test.each(Object.entries(CASES))('%s fires alone in trouble', async (alert, [, , , labels]) => {
  const rule = rules.find((it) => it.alert === alert);
  for (const [, name] of JSON.stringify(rule.annotations).matchAll(/\$labels\.(\w+)/g)) {
    expect(labels).toContain(`${name}=`);
  }
  const input = Object.entries(CASES).map(([name, [series, healthy, troubled]]) => ({
    series,
    values: name === alert ? troubled : healthy,
  }));
  const firing = {
    expr: 'sum without (alertstate, severity) (ALERTS{alertstate="firing"})',
    eval_time: '20m',
    exp_samples: [{ labels: `{alertname="${alert}",${labels}}`, value: 1 }],
  };
  const tests = [
    { interval: '1m', input_series: [...BACKGROUND, ...input], promql_expr_test: [firing] },
  ];
  const path = join(folder, `${alert}.json`);
  writeFileSync(path, JSON.stringify({ rule_files: [FILE], tests }));
  const exit = await startProcess(toolPath('promtool'), ['test', 'rules', path]).exited;
  expect(exit).toMatchObject({ code: 0, stdout: expect.stringContaining('SUCCESS') });
});
