import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { parse, parseAllDocuments } from 'yaml';
import { ROOT, startProcess } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';

const chart = `${ROOT}charts/tallylock`;

test("Helm delivers the dashboard and the alerts with Prometheus's own templates intact", async () => {
  const values = 'image.repository=image,alerts.enabled=true,dashboard.enabled=true';
  const helm = await startProcess(toolPath('helm'), ['template', chart, '--set', values]).exited;
  expect(helm).toMatchObject({ code: 0 });
  const objects = parseAllDocuments(helm.stdout).map((document) => document.toJS());
  const rule = objects.find((object) => object?.kind === 'PrometheusRule');
  const dashboard = objects.find((object) => object?.metadata.labels?.grafana_dashboard === '1');
  const file = (name) => readFileSync(`${chart}/files/${name}`, 'utf8');
  expect(rule.spec).toEqual(parse(file('alerts.yaml')));
  expect(JSON.parse(dashboard.data['tallylock.json'])).toEqual(JSON.parse(file('dashboard.json')));
});
