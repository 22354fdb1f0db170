// What the package's build and the image's have in common.
import { readdirSync, readFileSync } from 'node:fs';

/**
 * An `import` of one of Node's modules evaluates all of its exports, and for `node:http` that
 * loads the whole of `fetch`. A `require` leaves each export until it is used.
 */
const requireBuiltins = {
  name: 'require-builtins',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^(node:.*|https?)$/ }, ({ path, kind }) => {
      if (kind === 'require-call') return undefined;
      return { path, namespace: kind === 'dynamic-import' ? 'awaited-builtin' : 'builtin' };
    });
    onLoad({ filter: /./, namespace: 'builtin' }, ({ path }) => ({
      contents: `module.exports = require('${path}');`,
    }));
    // As a chunk of its own, that module would have only a default export. `import()` gives
    // whatever a module's `then` resolves to.
    onLoad({ filter: /./, namespace: 'awaited-builtin' }, ({ path }) => ({
      contents: `import * as all from '${path}'; export const then = (resolve) => resolve(all);`,
    }));
  },
};

/** esbuild's options for a program that Node runs. */
export const ESM_BUNDLE = {
  bundle: true,
  // The SDK loads each way of finding credentials only when it gets that far.
  splitting: true,
  platform: 'node',
  format: 'esm',
  mainFields: ['module', 'main'],
  // Names are kept, for the sake of stack traces.
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 200,
  banner: {
    js: "import{createRequire as requireFrom}from'node:module';const require=requireFrom(import.meta.url);",
  },
  plugins: [requireBuiltins],
  metafile: true,
  logLevel: 'warning',
};

/** Some packages have no licence file, and state their terms at the top of each module. */
function copyrightComment(path) {
  return /^\/\/ Copyright.*(?:\n\/\/.*)*/m.exec(readFileSync(path, 'utf8')) ?? [];
}

/** The licence of each package that has code among a bundle's inputs. */
export function notices(inputs) {
  const folders = inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []);
  const sections = [...new Set(folders)].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
    const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    const texts = files.map((file) => readFileSync(`${folder}/${file}`, 'utf8'));
    const own = inputs.filter((path) => path.startsWith(`${folder}/`));
    const terms = texts.length > 0 ? texts : new Set(own.flatMap(copyrightComment));
    return [`== ${name} ${version} (${license})`, ...terms].join('\n\n');
  });
  return sections.join('\n\n');
}
