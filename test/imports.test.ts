// The import rules of docs/architecture.md.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, normalize, relative, sep } from 'node:path';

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

/** Top layer first. A file imports from its own layer, from those below, and from beside the folders. */
const LAYERS = {
  'core/locks': ['calls', 'line', 'keys', 'sessions', 'item', 'rules'],
  'core/counters': ['adoption', 'quota', 'keys', 'periods', 'recovery', 'writing', 'items'],
  sidecar: ['grpc http peers pod', 'services', 'dispatch'],
};

const localImportsOf = (folder: string) =>
  importsOf(folder)
    .filter(({ target }) => target.startsWith('.'))
    .map(({ file, target }) => ({ file, target: join(dirname(file), target) }));

it.each(Object.entries(LAYERS))('no import in %s runs up the layers %j', (folder, layers) => {
  const layerOf = (file: string) => {
    const [name, ...rest] = relative(folder, file).split(sep);
    if (name === '..' || rest.length === 0) return undefined;
    const layer = layers.findIndex((names) => names.split(' ').includes(name));
    if (layer < 0) throw new Error(`give ${join(folder, name)} its place among the layers`);
    return layer;
  };
  const upwards = localImportsOf(folder).filter(
    ({ file, target }) => (layerOf(target) ?? Infinity) < (layerOf(file) ?? -Infinity),
  );
  expect(upwards).toEqual([]);
});

it('has no cycle of imports, not even of types', () => {
  const folders = [...Object.keys(MAY_IMPORT), 'cli', 'bench'];
  const graph = Map.groupBy(folders.flatMap(localImportsOf), ({ file }) => file);
  const cycles: string[] = [];
  const done = new Set<string>();
  const visit = (file: string, path: string[]) => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(' > '));
    else if (!done.has(file)) {
      for (const { target } of graph.get(file) ?? []) visit(target, [...path, file]);
      done.add(file);
    }
  };
  for (const file of graph.keys()) visit(file, []);
  expect(done.size).toBeGreaterThan(100);
  expect(cycles).toEqual([]);
});

it('keeps AWS, gRPC, Kubernetes, clocks, chance and sockets out of core', () => {
  const packages = importsOf('core').filter(({ target }) => !target.startsWith('.'));
  const pure = ['node:crypto', 'yaml', 'zod'];
  expect(packages.filter(({ target }) => !pure.includes(target))).toEqual([]);
  const impure =
    /Date\.now|new Date(?!\([^)])|performance\.|Math\.random|random(Bytes|UUID)|set(Timeout|Interval|Immediate)\(/;
  expect(sourcesOf('core').flatMap(({ file, text }) => (impure.test(text) ? file : []))).toEqual(
    [],
  );
});
