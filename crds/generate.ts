// Writes the CRDs, the chart's copy of them, and the reference in docs/manifests.md.
// With --check, writes nothing and fails if one of them is out of date.
import { mkdirSync, readFileSync, writeFileSync, existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { stringify } from 'yaml';
import { reference } from './reference.ts';
import { customResourceDefinition, KINDS } from './resources.ts';

const ROOT = dirname(import.meta.dirname);
const NOTICE = 'Generated from core/manifests/schema.ts by `npm run generate`.';

const read = (path: string): string => (existsSync(path) ? readFileSync(path, 'utf8') : '');

async function emit(file: string, content: string): Promise<void> {
  const filepath = join(ROOT, file);
  const formatted = await format(content, { ...(await resolveConfig(filepath)), filepath });
  if (formatted === read(filepath)) return;
  if (process.argv.includes('--check')) {
    console.error(`${file} is out of date; run \`npm run generate\``);
    process.exitCode = 1;
    return;
  }
  mkdirSync(dirname(filepath), { recursive: true });
  writeFileSync(filepath, formatted);
}

for (const kind of KINDS) {
  const yaml = stringify(customResourceDefinition(kind), {
    version: '1.1',
    aliasDuplicateObjects: false,
    lineWidth: 100,
  });
  for (const folder of ['crds', 'charts/tallylock/files/crds']) {
    await emit(`${folder}/${kind.toLowerCase()}s.yaml`, `# ${NOTICE}\n${yaml}`);
  }
}

const marker = `<!-- ${NOTICE} -->`;
const [prose] = read(join(ROOT, 'docs/manifests.md')).split(marker);
await emit('docs/manifests.md', `${prose}${marker}\n\n${reference()}\n`);
