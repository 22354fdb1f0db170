// The import rules of docs/architecture.md.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, normalize, sep } from 'node:path';

const MAY_IMPORT = {
  core: [],
  store: ['core'],
  sidecar: ['core', 'store', 'proto'],
  lambdas: ['core', 'store'],
  operator: ['core', 'store'],
  client: ['proto'],
  dev: ['store', 'lambdas'],
};

const sourcesOf = (folder: string) =>
  readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => ({ file: join(folder, file), text: readFileSync(join(folder, file), 'utf8') }));

const importsOf = (folder: string) =>
  sourcesOf(folder).flatMap(({ file, text }) =>
    [...text.matchAll(/(?:\bfrom |\bimport\(?)\s*'([^']+)'/g)].map(([, target]) => ({
      file,
      target,
    })),
  );

it.each(Object.entries(MAY_IMPORT))('%s imports only %j', (folder, allowed) => {
  const imports = importsOf(folder).filter(({ target }) => target.startsWith('.'));
  const strays = imports.filter(({ file, target }) => {
    const [top] = normalize(join(dirname(file), target)).split(sep);
    return top !== folder && !allowed.includes(top);
  });
  expect(imports.length).toBeGreaterThan(0);
  expect(strays).toEqual([]);
});

it('keeps AWS, gRPC, Kubernetes, clocks, chance and sockets out of core', () => {
  const packages = importsOf('core').filter(({ target }) => !target.startsWith('.'));
  const pure = ['node:crypto', 'yaml', 'zod'];
  expect(packages.filter(({ target }) => !pure.includes(target))).toEqual([]);
  const impure =
    /Date\.now|new Date|performance\.|Math\.random|random(Bytes|UUID)|set(Timeout|Interval|Immediate)\(/;
  expect(sourcesOf('core').flatMap(({ file, text }) => (impure.test(text) ? file : []))).toEqual(
    [],
  );
});
