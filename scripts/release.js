// Builds what a release publishes, at the version in package.json, and publishes nothing.
// Usage: npm run release [-- [--out FOLDER] [chart] [stack] [npm] [sdk]]
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync } from 'node:fs';
import { rmSync, writeFileSync } from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { notices } from './bundling.js';

const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
const cache = process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
const tools = process.env.TALLYLOCK_TOOLS || join(cache, 'tallylock-tools');
const env = { ...process.env, PATH: [process.env.PATH, join(tools, 'bin')].join(delimiter) };

const scratch = mkdtempSync(join(tmpdir(), 'tallylock-release-'));
const built = join(scratch, 'built');

function run(command, ...args) {
  try {
    execFileSync(command, args, { env, stdio: ['ignore', 'ignore', 'inherit'] });
  } catch (error) {
    throw error.code === 'ENOENT' ? new Error(`${command} is missing; see CONTRIBUTING.md`) : error;
  }
}

const PARTS = {
  chart() {
    const versions = ['--version', version, '--app-version', version];
    run('helm', 'package', 'charts/tallylock', ...versions, '--destination', scratch);
    // Helm's name for it is also npm's for the package.
    cpSync(
      join(scratch, `tallylock-${version}.tgz`),
      join(built, `tallylock-chart-${version}.tgz`),
    );
  },

  /** The template with its bundles beside it, as `sam deploy` takes them. */
  stack() {
    const name = `tallylock-stack-${version}`;
    const [dist, metafile] = [join(scratch, name, 'dist'), join(scratch, 'inputs.json')];
    run('npm', 'run', '-s', 'bundle:lambdas', '--', `--outdir=${dist}`, `--metafile=${metafile}`);
    const { inputs } = JSON.parse(readFileSync(metafile, 'utf8'));
    writeFileSync(join(dist, 'NOTICES.txt'), notices(Object.keys(inputs)));
    cpSync('LICENSE', join(dist, 'LICENSE'));
    cpSync('lambdas/template.yaml', join(scratch, name, 'template.yaml'));
    run('tar', '-czf', join(built, `${name}.tar.gz`), '-C', scratch, name);
  },

  npm() {
    // Packing builds dist/, from which the client is then taken.
    run('npm', 'pack', '--silent', '--pack-destination', built);
    run(process.execPath, 'scripts/pack-client.js', built);
  },

  sdk: () => run('sdk/package', built),
};

function release() {
  const options = { out: { type: 'string', default: join('release', version) } };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const known = Object.keys(PARTS);
  const unknown = positionals.find((part) => !known.includes(part));
  if (unknown !== undefined) throw new Error(`no part "${unknown}"; choose of ${known.join(', ')}`);

  mkdirSync(built);
  for (const part of positionals.length > 0 ? positionals : known) PARTS[part]();
  const files = readdirSync(built).sort();
  const versioned = new RegExp(`-${version.replaceAll('.', '\\.')}(-py|-sources|\\.[a-z])`);
  const stray = files.find((file) => !versioned.test(file));
  if (stray) throw new Error(`${stray} is not of version ${version}; change its package's version`);

  const sumOf = (file) =>
    createHash('sha256')
      .update(readFileSync(join(built, file)))
      .digest('hex');
  writeFileSync(join(built, 'SHA256SUMS'), files.map((it) => `${sumOf(it)}  ${it}\n`).join(''));
  cpSync(built, values.out, { recursive: true });
  for (const file of files) console.log(resolve(values.out, file));
}

try {
  release();
} catch (error) {
  console.error(`release: ${error.message}`);
  process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
