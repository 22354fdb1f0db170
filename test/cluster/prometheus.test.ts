// A real Prometheus scrapes a sidecar and the operator, and answers the dashboard's queries.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { freePort } from '../rig/ports.ts';
import { ROOT } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';
import { sealedEnvironment, startDaemon } from './harness/daemon.ts';
import {
  install,
  labelledPod,
  resource,
  SETUP_MS,
  type Installation,
} from './harness/installation.ts';

const FILES = `${ROOT}charts/tallylock/files`;

let site: Installation;
let sidecar: Awaited<ReturnType<Installation['startSidecar']>>;
let prometheus: ReturnType<typeof startDaemon>;
let address: string;

async function ask(path: string, parameters: Record<string, string> = {}) {
  const url = `http://${address}/api/v1/${path}?${new URLSearchParams(parameters)}`;
  const reply = await (await fetch(url)).json();
  expect(reply).toMatchObject({ status: 'success' });
  return reply.data;
}

beforeAll(async () => {
  site = await install({ sweepInterval: '1s' });
  const operator = await site.startOperator('operator');
  await site.kube.apply(
    resource('Lock', 'default/orders'),
    resource('Counter', 'default/seats', { limit: 1000, warnAt: 99, enforcement: 'Observe' }),
  );
  await site.reaches('Counter', 'default/seats');
  await site.kube.createNamespace('default');
  sidecar = await site.startSidecar(
    await eventually(() => site.kube.dryRun(labelledPod('default/web'))),
  );

  // The labels are those that the chart's monitors add.
  const static_configs = [
    {
      targets: [new URL(operator.adminUrl).host],
      labels: { namespace: 'system', pod: 'operator' },
    },
    { targets: [`127.0.0.1:${sidecar.ports.admin}`], labels: { namespace: 'default', pod: 'web' } },
  ];
  const { home } = site.kube;
  const config = {
    global: { scrape_interval: '1s', evaluation_interval: '1s' },
    rule_files: [`${FILES}/alerts.yaml`],
    scrape_configs: [{ job_name: 'tallylock', static_configs }],
  };
  writeFileSync(join(home, 'prometheus.json'), JSON.stringify(config));
  address = `127.0.0.1:${await freePort()}`;
  const flags = [
    `--config.file=${home}/prometheus.json`,
    `--storage.tsdb.path=${home}/series`,
    `--web.listen-address=${address}`,
  ];
  prometheus = startDaemon(toolPath('prometheus'), flags, sealedEnvironment(home));
  await prometheus.until(
    async () => (await ask('query', { query: 'up == 1' })).result.length === 2,
  );
}, SETUP_MS);

afterAll(async () => {
  await prometheus?.stop();
  await site?.close();
});

async function useSidecar(id: string) {
  const { hold } = await sidecar.locks.acquire({ lock: 'orders', keys: [id] });
  await sidecar.locks.release({ hold });
  await sidecar.counters.add({ counter: 'seats', key: 'acme', id });
  await sidecar.counters.get({ counter: 'seats', key: 'acme' });
  await expect(sidecar.locks.acquire({ lock: 'absent', keys: [id] })).rejects.toThrow('absent');
}

test('every query of the dashboard gives numbers', async () => {
  const { panels, templating } = JSON.parse(readFileSync(`${FILES}/dashboard.json`, 'utf8'));
  const queries: string[] = panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
  const [, series, label] = /^label_values\((\w+), (\w+)\)$/.exec(templating.list[1].query)!;
  expect(await ask(`label/${label}/values`, { 'match[]': series })).toEqual(['default']);
  expect(queries.length).toBeGreaterThan(0);

  let round = 0;
  await eventually(
    async () => {
      await useSidecar(`round-${round++}`);
      const empty = [];
      for (const expr of queries) {
        const query = expr.replaceAll('$namespace', 'default').replaceAll('$__rate_interval', '1m');
        const { result } = await ask('query', { query });
        if (!result.some(({ value }) => Number.isFinite(Number(value[1])))) empty.push(expr);
      }
      expect(empty).toEqual([]);
    },
    { intervalMs: 500, timeoutMs: 45_000 },
  );
});

test('every alert is evaluated, and none is raised in good health', async () => {
  await eventually(async () => {
    const rules = (await ask('rules')).groups.flatMap((group) => group.rules);
    const states = new Set(rules.map(({ health, state }) => `${health} ${state}`));
    expect(states).toEqual(new Set(['ok inactive']));
  });
});
