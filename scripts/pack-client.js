// Packs `@tallylock/client` from a built checkout: the files of `tallylock/client`, with only the
// dependencies that they load. Usage: node scripts/pack-client.js [FOLDER]. Prints the tarball's path.
import { execSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync } from 'node:fs';
import { rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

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
    '@bufbuild/protobuf': dependencies['@bufbuild/protobuf'],
    '@grpc/grpc-js': dependencies['@grpc/grpc-js'],
  },
  // The app's own copy, which is the one that knows the active span.
  peerDependencies: { '@opentelemetry/api': `^${dependencies['@opentelemetry/api']}` },
};

if (!existsSync(join(root, 'dist/cjs/client/index.js'))) {
  console.error('the checkout is not built; use "npm run pack:client"');
  process.exit(1);
}
const destination = resolve(process.argv[2] ?? '.');
const stage = mkdtempSync(join(tmpdir(), 'tallylock-client-'));
try {
  const filter = (path) => !/[\\/]gen[\\/](dapr|grpc)$/.test(path);
  for (const part of ['client', 'proto', 'cjs/client', 'cjs/proto', 'cjs/package.json']) {
    cpSync(join(root, 'dist', part), join(stage, part), { recursive: true, filter });
  }
  cpSync(join(root, 'LICENSE'), join(stage, 'LICENSE'));
  cpSync(join(root, 'docs/client.md'), join(stage, 'README.md'));
  writeFileSync(join(stage, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  execSync('npm pack --silent', { cwd: stage, stdio: ['ignore', 'ignore', 'inherit'] });
  const tarball = `tallylock-client-${version}.tgz`;
  mkdirSync(destination, { recursive: true });
  cpSync(join(stage, tarball), join(destination, tarball));
  console.log(join(destination, tarball));
} finally {
  rmSync(stage, { recursive: true, force: true });
}
