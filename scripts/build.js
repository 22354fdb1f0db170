// Compiles the package into dist/, and then replaces the sidecar's entry module with a bundle.
// A sidecar runs in every pod, and bundled it starts sooner and takes less memory.
import { spawnSync } from 'node:child_process';
import { chmodSync, cpSync, rmSync, writeFileSync } from 'node:fs';
import { build } from 'esbuild';
import { ESM_BUNDLE, notices } from './bundling.js';

rmSync('dist', { recursive: true, force: true });
// `npm run typecheck` checks the types.
const { status } = spawnSync('tsc --noCheck', { shell: true, stdio: 'inherit' });
if (status !== 0) process.exit(status ?? 1);
chmodSync('dist/cli/main.js', 0o755);

const { metafile } = await build({
  ...ESM_BUNDLE,
  entryPoints: ['sidecar/sidecar.ts'],
  outdir: 'dist/sidecar',
  chunkNames: 'bundle/[name]-[hash]',
  target: 'node20',
});
writeFileSync('dist/sidecar/bundle/NOTICES.txt', notices(Object.keys(metafile.inputs)));

// The client and the test fixture again as CommonJS, for Jest and for compilers that cannot
// `require` an ES module.
const commonJs = {
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'cjs',
  target: 'node20',
  logLevel: 'warning',
};
await build({ ...commonJs, entryPoints: ['client/index.ts'], outfile: 'dist/cjs/client/index.js' });
await build({
  ...commonJs,
  entryPoints: ['dist/cli/testing/index.js'],
  outfile: 'dist/cjs/cli/testing/index.js',
  external: ['../../client/index.js'],
  // The process that it starts stays an ES module.
  define: { 'import.meta.url': 'moduleUrl' },
  banner: {
    js: `'use strict';const moduleUrl = require('node:url').pathToFileURL(__dirname + '/../../../cli/testing/index.js').href;`,
  },
});
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
for (const folder of ['client', 'proto', 'cli/testing']) {
  const filter = (path) => !path.endsWith('.js');
  cpSync(`dist/${folder}`, `dist/cjs/${folder}`, { recursive: true, filter });
}
