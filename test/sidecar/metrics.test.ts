import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { parse } from 'yaml';
import { createMetrics } from '../../operator/metrics.ts';
import { MAX_NAMES, Metrics } from '../../sidecar/metrics.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT } from '../rig/processes.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { call, get, metric } from './http-calls.ts';

const read = (path) => readFileSync(ROOT + path, 'utf8');
let stack, sidecar, exposition;

beforeAll(async () => {
  const manifests = [manifest('Lock', 'orders'), manifest('Counter', 'projects', { limit: 1 })];
  stack = await startStack({ manifests });
  sidecar = await stack.startSidecar();
  const { locks, counters } = sidecar;
  const request = { lock: 'orders', keys: ['private-key'], owner: 'private-owner' };
  const { hold } = await locks.acquire(request);
  await locks.acquire({ ...request, owner: 'another' });
  const attached = locks.hold({ ...request, owner: 'another', wait: { seconds: 50n } });
  await eventually(async () => (await metric(sidecar, 'tallylock_waiters')) === 1);
  await locks.release({ hold });
  await attached.next();
  await locks.revoke({ owner: 'another' });
  await attached.ended;
  await call(sidecar, 'LockService/Acquire', { ...request, lock: 'private-typo' });
  await call(sidecar, 'LockService/private-method', {});
  const key = { counter: 'projects', key: 'private-key' };
  for (const id of ['a', 'b']) await counters.add({ ...key, id });
  await counters.get(key);
  exposition = (await get(`${sidecar.adminUrl}/metrics`)).body;
});
afterAll(() => stack?.close());

test('what happened is counted, once', () => {
  expect(exposition.split('\n')).toEqual(
    expect.arrayContaining([
      'tallylock_ready 1',
      'tallylock_attached_holds 0',
      'tallylock_acquires_total{lock="orders",status="granted"} 2',
      'tallylock_acquires_total{lock="orders",status="busy"} 1',
      'tallylock_wait_seconds_count{lock="orders"} 2',
      'tallylock_hold_seconds_count{lock="orders"} 2',
      'tallylock_holds_ended_total{lock="orders",reason="released"} 1',
      'tallylock_holds_ended_total{lock="orders",reason="revoked"} 1',
      'tallylock_holds_ended_total{lock="orders",reason="lost"} 0',
      'tallylock_adds_total{counter="projects",status="admitted"} 1',
      'tallylock_adds_total{counter="projects",status="limit-reached"} 1',
      'tallylock_calls_total{method="LockService/Acquire",code="not_found"} 1',
    ]),
  );
  expect(exposition).toMatch(/^tallylock_count_gap_sum\{counter="projects"\} [1-9]/m);
});

test("no label carries a caller's text, and declared names are capped", async () => {
  expect(exposition).not.toContain('private');
  const metrics = new Metrics();
  for (let n = 0; n < 3 * MAX_NAMES; n++) metrics.acquired(`lock-${n}`, 'busy', 0);
  const { values } = await metrics.registry.getSingleMetric('tallylock_acquires_total').get();
  expect(values).toHaveLength(MAX_NAMES + 1);
  expect(values.at(-1)).toMatchObject({ labels: { lock: '(other)' }, value: 2 * MAX_NAMES });
});

/** Series names with their labels: the sidecar's as scraped, the operator's as registered. */
function exportedSeries() {
  const series = new Map();
  for (const [, name, labels = ''] of exposition.matchAll(/^(\w+)(\{.*\})? /gm)) {
    series.set(name, labels.match(/\w+(?==")/g) ?? []);
  }
  const operator = createMetrics(() => []).registry.getMetricsAsArray();
  for (const { name, labelNames } of operator) series.set(name, labelNames);
  return series;
}

test('the dashboard and the alerts use only series and labels that are exported', () => {
  const { panels } = JSON.parse(read('charts/tallylock/files/dashboard.json'));
  const { groups } = parse(read('charts/tallylock/files/alerts.yaml'));
  const queries = [
    ...panels.flatMap(({ targets }) => targets.map((it) => [it.expr, it.legendFormat])),
    ...groups.flatMap(({ rules }) => rules.map((it) => [it.expr, it.annotations.summary])),
  ];
  expect(queries.length).toBeGreaterThan(20);
  const series = exportedSeries();
  for (const [expr, caption] of queries) {
    const names = expr.match(/\b(tallylock|process)_\w+/g);
    expect([...series.keys()]).toEqual(expect.arrayContaining(names));
    const grouped = [...expr.matchAll(/by \((.*?)\)/g)].flatMap(([, list]) => list.split(', '));
    const matched = expr.match(/\w+(?=(=|!=|=~|!~)")/g) ?? [];
    const shown = caption.match(/\w+(?= ?\}\})/g) ?? [];
    // Prometheus adds the first two when it scrapes.
    const labels = ['namespace', 'pod', ...names.flatMap((name) => series.get(name))];
    expect(labels).toEqual(expect.arrayContaining([...grouped, ...matched, ...shown]));
    if (grouped.length > 0) expect(grouped).toEqual(expect.arrayContaining(shown));
  }
});

test("the manual lists exactly the sidecar's metrics", () => {
  const documented = read('docs/operations.md').match(/(?<=^\| `)(tallylock|process)_\w+/gm);
  expect(documented.toSorted()).toEqual(exposition.match(/(?<=^# TYPE )\w+/gm).toSorted());
});
