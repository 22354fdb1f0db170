// Lays out what the Dockerfile adds to Node's image: `node scripts/image.js FOLDER`.
// Everything is bundled, because a node pulls and unpacks few files far sooner than many.
import { chmodSync, cpSync, mkdirSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { build } from 'esbuild';
import { ESM_BUNDLE, notices } from './bundling.js';

const [root] = process.argv.slice(2);
if (!root) throw new Error('usage: node scripts/image.js FOLDER');
const app = join(root, 'app');
const inputs = [];

async function bundle(options) {
  const { metafile } = await build({ ...ESM_BUNDLE, target: 'node24', ...options });
  inputs.push(...Object.keys(metafile.inputs));
}

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/**
 * For a package that is loaded by name at run time. Its `modules` are bundled into the one `file`,
 * which lies where the package expects to find its `assets` from.
 */
async function keepPackage(name, { modules = [''], file = 'bundle.js', assets = [] } = {}) {
  const folder = join(app, 'node_modules', name);
  const loaders = modules.map((path) => `'${path}':()=>require('${join(name, path)}')`);
  await bundle({
    stdin: { contents: `module.exports={${loaders}}`, resolveDir: '.' },
    outfile: join(folder, file),
    format: 'cjs',
    mainFields: ['main'],
    splitting: false,
    banner: {},
    external: name === 'level' ? [] : ['level'],
  });
  write(join(folder, 'package.json'), JSON.stringify({ name, type: 'commonjs' }));
  for (const path of modules) {
    const from = `./${relative(dirname(path), file)}`;
    write(join(folder, path || 'index.js'), `module.exports = require('${from}')['${path}']();\n`);
  }
  for (const [from, to] of assets) {
    cpSync(join('node_modules', from), join(folder, to), { recursive: true });
  }
}

rmSync(app, { recursive: true, force: true });
await bundle({
  entryPoints: ['cli/main.ts'],
  // Every chunk lies beside main.js, so each finds package.json as cli/package-root.ts expects.
  outdir: join(app, 'dist/cli'),
  plugins: [
    ...ESM_BUNDLE.plugins,
    {
      name: 'level',
      setup({ onResolve, onLoad }) {
        onResolve({ filter: /^level$/ }, ({ path }) => ({ path, namespace: 'kept' }));
        onLoad({ filter: /./, namespace: 'kept' }, () => ({
          contents: `import { createRequire } from 'node:module';
            export const { Level } = createRequire(import.meta.url)('level');`,
        }));
      },
    },
  ],
});

await keepPackage('@grpc/reflection', {
  file: 'build/src/implementations/bundle.js',
  assets: [['@grpc/reflection/build/proto', 'build/proto']],
});
await keepPackage('sorted-btree');
await keepPackage('level', {
  assets: ['x64', 'arm64'].map((cpu) => [
    `classic-level/prebuilds/linux-${cpu}`,
    `prebuilds/linux-${cpu}`,
  ]),
});
const actions = readdirSync('node_modules/dynalite/actions');
await keepPackage('dynalite', {
  modules: [
    'db/index.js',
    'validations/index.js',
    ...actions.flatMap((action) => [`actions/${action}`, `validations/${action}`]),
  ],
});

const { name, version, license, type } = JSON.parse(readFileSync('package.json', 'utf8'));
const manifest = { name, version, license, type, exports: { './package.json': './package.json' } };
write(join(app, 'package.json'), JSON.stringify(manifest));
// These two are compiled into level's native module.
const compiled = ['leveldb/leveldb-1.20/LICENSE', 'snappy/snappy/COPYING'].map(
  (path) => `== ${dirname(path)}\n\n${readFileSync(`node_modules/classic-level/deps/${path}`)}`,
);
write(join(app, 'NOTICES.txt'), [notices(inputs), ...compiled].join('\n\n'));
for (const path of ['LICENSE', 'examples/manifests']) {
  cpSync(path, join(app, path), { recursive: true });
}

const command = join(root, 'usr/local/bin/tallylock');
chmodSync(join(app, 'dist/cli/main.js'), 0o755);
mkdirSync(dirname(command), { recursive: true });
rmSync(command, { force: true });
symlinkSync('../../../app/dist/cli/main.js', command);
