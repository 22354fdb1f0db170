// The CRDs on a real API server, as the chart installs them.
import { readdirSync, readFileSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseSpec, toDefinition } from '../../core/manifests/resource.ts';
import { parseManifests } from '../../core/manifests/files.ts';
import { manifestOf, MANIFESTS } from '../manifests/cases.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT } from '../rig/processes.ts';
import { startApiServer, type ApiServer } from './harness/api-server.ts';

const CHART = [`${ROOT}charts/tallylock`, '--set', 'image.repository=registry.example/tallylock'];

let kube: ApiServer;
const apply = (text: string) => kube.kubectl(['apply', '-f-', '-ojson'], text).then(JSON.parse);

beforeAll(async () => {
  kube = await startApiServer();
  await kube.helm(['install', 'tallylock', ...CHART]);
  await kube.kubectl(['wait', '--for=condition=Established', '-f', `${ROOT}crds`]);
}, 180_000);

afterAll(() => kube?.close());

describe('the API server and tallylock apply', () => {
  const accepted = new Map<string, { kind: 'Lock' | 'Counter' | 'Store'; spec: object }>();
  let refusals: string[];

  const examples = readdirSync(`${ROOT}examples/manifests`).flatMap((file) =>
    readFileSync(`${ROOT}examples/manifests/${file}`, 'utf8')
      .split('---\n')
      .map((text, n) => ({ title: `${file} ${n + 1}`, text, refused: undefined })),
  );
  const cases = [...MANIFESTS, ...examples].map((it, n) => {
    const text = it.text.replace('name: sample', `name: case-${n}`);
    return { ...it, text, name: /name: (.*)/.exec(text)?.[1] ?? '' };
  });

  // One kubectl for all: it goes on after a refusal, and names the file or object in each.
  beforeAll(async () => {
    const folder = join(kube.home, 'cases');
    await mkdir(folder);
    for (const [n, { text }] of cases.entries()) await writeFile(`${folder}/case-${n}.yaml`, text);
    const failure = await kube.kubectl(['apply', '-f', folder]).then(String, String);
    refusals = failure.split(/\n(?=Error from server|The \w+ "|error)/);
    const { items } = JSON.parse(await kube.kubectl(['get', 'tallylock', '-ojson']));
    for (const item of items) accepted.set(item.metadata.name, item);
  });

  const here = (text: string) => parseManifests([{ file: 'case', content: text }]);

  test.each(cases.filter(({ refused }) => !refused))('both accept $title', ({ name, text }) => {
    const { kind, spec } = accepted.get(name) ?? {};
    expect(kind).toBeDefined();
    // What the operator would make of the stored object is what `apply` makes of the file.
    if (kind === 'Store') expect(() => [parseSpec(kind, spec), here(text)]).not.toThrow();
    else expect([toDefinition(kind!, name, spec)]).toEqual(here(text).definitions);
  });

  test.each(cases.filter(({ refused }) => refused))('both refuse $title', (it) => {
    expect(() => here(it.text)).toThrow(it.refused);
    expect(accepted.has(it.name)).toBe(false);
    const file = `case-${cases.indexOf(it)}.yaml`;
    expect(refusals.find((refusal) => refusal.includes(file))).toContain(it.refused);
  });
});

test.each([
  ['Lock', '{}', '{hierarchical: true}', 'spec.hierarchical'],
  ['Lock', '{}', '{storeRef: other}', 'spec.storeRef'],
  ['Counter', '{type: Tally}', '', 'spec.type'],
  ['Store', '{}', '{storeName: shop}', 'spec.storeName'],
  ['Counter', '{}', '{period: Day}', 'spec.period'],
  ['Counter', '{period: Day}', '{}', 'spec.period'],
  ['Counter', '{period: Day}', '{period: Day, timeZone: Asia/Tokyo}', 'spec.timeZone'],
  ['Store', '{storeName: shop}', '{}', 'spec.storeName'],
  ['Store', '{storeName: shop}', '{storeName: other}', 'spec.storeName'],
])('a %s cannot go from %s to %s', async (kind, before, after, field) => {
  const name = `fixed-${Buffer.from(before + after).toString('hex')}`;
  await apply(manifestOf(kind, before, name));
  await expect(apply(manifestOf(kind, after, name))).rejects.toThrow(
    new RegExp(`${field}: .*cannot be changed`),
  );
});

describe('a slip inside braces, which kubectl apply drops before the CRD can see it', () => {
  const tryOut = (text: string) => kube.kubectl(['apply', '-f-', '--dry-run=server'], text);
  beforeAll(async () => {
    await apply(manifestOf('Counter', '{ limit: 5 }', 'edited'));
    // A new policy takes a moment to come into force.
    await eventually(() => expect(tryOut(manifestOf('Counter', '{ a:1 }'))).rejects.toThrow());
  });

  test.each([
    ['Counter', '{ limit:100 }', 'edited', '"limit:100"'],
    ['Counter', '{ limit: 1,500 }', 'new', '"500"'],
    ['Counter', '{ overrides: { acme 500 } }', 'new', '"acme 500"'],
    ['Lock', '{ permits=5 }', 'new', '"permits=5"'],
  ])('%s %s is refused', async (kind, spec, name, key) => {
    await expect(tryOut(manifestOf(kind, spec, name))).rejects.toThrow(`without a value, ${key};`);
  });
});

describe('a slip that reaches the cluster as a valid key', () => {
  const strictly = (text: string, ...flags: string[]) =>
    kube.kubectl(['apply', '-f-', '--dry-run=server', '--warnings-as-errors', ...flags], text);
  const misindented = manifestOf('Counter', '{ overrides: { limit: 5 } }', 'misindented');
  beforeAll(() => eventually(() => expect(strictly(misindented)).rejects.toThrow()));

  test.each([
    ['Counter', '{ plans: { pro: 9, warnAt: 80 } }', 'spec has no warnAt, but'],
    ['Counter', '{ overrides: { “acme”: 5 } }', 'the key "“acme”" has curly quotes'],
    ['Counter', '{ overrides: { "acme\u00a0": 5 } }', 'an invisible character'],
    ['Lock', '{ permits: 9, groupPermits: { "batch:": 5 } }', 'the key "batch:" has'],
  ])('%s %s draws a warning', async (kind, spec, warning) => {
    await expect(strictly(manifestOf(kind, spec), '--server-side')).rejects.toThrow(warning);
  });

  test('it is stored all the same, and warned of only once', async () => {
    await expect(strictly(misindented)).rejects.toThrow('spec has no limit, but');
    expect((await apply(misindented)).spec.overrides).toEqual({ limit: 5 });
    const label = ['label', 'tcounter', 'misindented', 'a=b', '--warnings-as-errors'];
    expect(await kube.kubectl(label)).toContain('labeled');
  });

  test('keys that look meant draw none', async () => {
    const spec = '{ limit: 1, overrides: { limit: 5, "org:7": 2, "Zoë’s shop": 3 } }';
    expect(await strictly(manifestOf('Counter', spec, 'meant'))).toContain('created');
  });
});

test('other fields change, and kubectl shows them under the short name', async () => {
  await apply(manifestOf('Counter', '{limit: 1}', 'shown'));
  await apply(manifestOf('Counter', '{limit: 25, enforcement: Strict}', 'shown'));
  const table = await kube.kubectl(['get', 'tcounter', 'shown']);
  expect(table).toMatch(/^NAME +READY +TYPE +LIMIT +STORE +STATUS +AGE\nshown +Quota +25 /);
});

test('an upgrade restores a CRD, and uninstalling keeps the CRDs and their objects', async () => {
  await apply(manifestOf('Lock', '{}', 'survivor'));
  const crd = 'crd/locks.tallylock.dev';
  // Stands for the CRD of an earlier release.
  const older = '{"spec":{"names":{"categories":null}}}';
  await kube.kubectl(['patch', crd, '--type=merge', '-p', older]);
  await kube.helm(['upgrade', 'tallylock', ...CHART, '--set', 'networkPolicy.enabled=true']);
  await kube.helm(['uninstall', 'tallylock']);
  expect(await kube.kubectl(['get', crd, '-ojsonpath={..categories}'])).toContain('tallylock');
  expect(await kube.kubectl(['get', 'tlock', 'survivor', '-oname'])).toContain('survivor');
  expect(await kube.kubectl(['get', 'mutatingwebhookconfigurations', '-oname'])).toBe('');
  await expect(kube.helm(['install', 'tallylock', ...CHART])).resolves.toContain('deployed');
});
