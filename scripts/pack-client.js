// Packs `@tallylock/client` from a built checkout: the source of `tallylock/client`, with only the
// dependencies that it loads. Usage: node scripts/pack-client.js [FOLDER]. Prints the tarball's path.
import { execSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync } from 'node:fs';
import { rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { notices } from './bundling.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const { version, license, engines, dependencies } = JSON.parse(
  readFileSync(join(root, 'package.json'), 'utf8'),
);

const manifest = {
  name: '@tallylock/client',
  version,
  description: 'The client of Tallylock: distributed locks and limit-enforcing counters',
  license,
  type: 'module',
  engines,
  main: './cjs/client/index.js',
  types: './cjs/client/index.d.ts',
  exports: {
    '.': { require: './cjs/client/index.js', default: './client/index.js' },
    './package.json': './package.json',
  },
  dependencies: {
    '@grpc/grpc-js': dependencies['@grpc/grpc-js'],
  },
  // The app's own copy, which is the one that knows the active span.
  peerDependencies: { '@opentelemetry/api': `^${dependencies['@opentelemetry/api']}` },
};

/** The declarations that this one leads to. The rest name packages that the app does not get. */
function declarationsFrom(file, found = new Set()) {
  if (found.has(file)) return found;
  found.add(file);
  for (const [, path] of readFileSync(file, 'utf8').matchAll(
    /['"](\.{1,2}\/[\w./-]+)\.[jt]s['"]/g,
  )) {
    declarationsFrom(join(dirname(file), `${path}.d.ts`), found);
  }
  return found;
}

async function fill(folder, format) {
  const { metafile } = await build({
    entryPoints: ['client/index.ts'],
    outfile: join(folder, 'client/index.js'),
    bundle: true,
    // The protobuf runtime goes into the bundle, since the client uses little of it.
    external: Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies }),
    platform: 'node',
    target: 'node20',
    format,
    absWorkingDir: root,
    metafile: true,
    logLevel: 'warning',
  });
  for (const file of declarationsFrom('dist/client/index.d.ts')) {
    cpSync(file, join(folder, relative('dist', file)));
  }
  return Object.keys(metafile.inputs);
}

const destination = resolve(process.argv[2] ?? '.');
process.chdir(root);
if (!existsSync('dist/client/index.d.ts')) {
  console.error('the checkout is not built; use "npm run pack:client"');
  process.exit(1);
}
const stage = mkdtempSync(join(tmpdir(), 'tallylock-client-'));
try {
  const [inputs] = await Promise.all([fill(stage, 'esm'), fill(join(stage, 'cjs'), 'cjs')]);
  writeFileSync(join(stage, 'NOTICES.txt'), notices(inputs));
  cpSync('dist/cjs/package.json', join(stage, 'cjs/package.json'));
  cpSync('LICENSE', join(stage, 'LICENSE'));
  cpSync('docs/client.md', join(stage, 'README.md'));
  writeFileSync(join(stage, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  execSync('npm pack --silent', { cwd: stage, stdio: ['ignore', 'ignore', 'inherit'] });
  const tarball = `tallylock-client-${version}.tgz`;
  mkdirSync(destination, { recursive: true });
  cpSync(join(stage, tarball), join(destination, tarball));
  console.log(join(destination, tarball));
} finally {
  rmSync(stage, { recursive: true, force: true });
}
