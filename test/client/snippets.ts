// Runs the code blocks of a Markdown page against a `tallylock dev` on free ports.
//
// Every `sh` and `ts` block runs, unless the line before it is `<!-- not run: reason -->`. A `text`
// block right after one lists lines of its output, in order, where `…` stands for anything.
import { mkdirSync, mkdtempSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { build, type Plugin } from 'esbuild';
import { DEFAULT_PORTS } from '../../cli/options.ts';
import { awsEnvironment } from '../rig/aws.ts';
import { CLI, ROOT, startNode, startProcess, type Exit, type Server } from '../rig/processes.ts';

export interface Snippet {
  readonly line: number;
  readonly language: 'sh' | 'ts';
  readonly code: string;
  readonly expected: readonly string[];
}

/** What an app imports, and its source in this checkout. */
const MODULES = {
  'tallylock/client': `${ROOT}client/index.ts`,
  '@tallylock/client': `${ROOT}client/index.ts`,
  'tallylock/testing': `${ROOT}cli/testing/index.ts`,
};

const BLOCK = /(<!-- not run: .+ -->\s*)?^```(sh|ts)\n([^]*?)^```$(?:\s*^```text\n([^]*?)^```$)?/gm;

export function findSnippets(markdown: string): Snippet[] {
  return [...markdown.matchAll(BLOCK)]
    .filter(([, excuse]) => !excuse)
    .map(({ index, 2: language, 3: code, 4: output = '' }) => ({
      line: markdown.slice(0, index).split('\n').length,
      language: language as Snippet['language'],
      code,
      expected: output.split('\n').filter(Boolean),
    }));
}

/** The expected lines from the first one that the output lacks. */
export function missingLines(output: string, expected: readonly string[]): string[] {
  const missing = [...expected];
  for (const line of output.split('\n')) {
    const pattern = missing[0]?.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replaceAll('…', '.*');
    if (pattern && new RegExp(`^${pattern}$`).test(line.trimEnd())) missing.shift();
  }
  return missing;
}

/** A folder in which the packages and the `tallylock` command are this checkout's sources. */
export function createProject(snippets: readonly Snippet[]): string {
  const project = mkdtempSync(join(tmpdir(), 'tallylock-snippets-'));
  const write = (name: string, content: string) =>
    writeFileSync(join(project, name), content, { mode: 0o755 });
  symlinkSync(`${ROOT}node_modules`, join(project, 'node_modules'));
  write('package.json', '{"type":"module"}');
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    allowImportingTsExtensions: true,
    target: 'es2023',
    module: 'nodenext',
    types: ['node'],
    paths: Object.fromEntries(Object.entries(MODULES).map(([name, file]) => [name, [file]])),
  };
  const files = snippets.filter(({ language }) => language === 'ts').map(fileName);
  write(
    'tsconfig.json',
    JSON.stringify({ compilerOptions, files: [...files, `${ROOT}client/index.ts`] }),
  );
  for (const snippet of snippets) write(fileName(snippet), snippet.code);

  mkdirSync(join(project, 'bin'));
  write('bin/tallylock', `#!/bin/sh\nexec node "${CLI}" "$@"\n`);
  write('bin/npx', '#!/bin/sh\nexec "$@"\n');
  write('.curlrc', 'fail-with-body\nshow-error\nnoproxy = "*"\n');
  return project;
}

export function typeCheck(project: string): Promise<Exit> {
  return startProcess(`${ROOT}node_modules/.bin/tsc`, [], { cwd: project }).exited;
}

/** Leaves them out of the bundle: `tallylock/testing` starts a file that lies beside it. */
const SOURCES: Plugin = {
  name: 'sources',
  setup: ({ onResolve }) =>
    onResolve({ filter: /^@?tallylock\// }, ({ path }) => ({
      path: MODULES[path],
      external: true,
    })),
};

/** A shell snippet's errors come mixed into `stdout`, as a terminal would show them. */
export async function runSnippet(project: string, snippet: Snippet, dev: Server): Promise<Exit> {
  let { code } = snippet;
  for (const [name, port] of Object.entries(DEFAULT_PORTS)) {
    const free = dev.ports[name as keyof Server['ports']];
    code = code.replace(new RegExp(`(localhost|127\\.0\\.0\\.1):${port}\\b`, 'g'), `$1:${free}`);
  }
  const env = {
    ...awsEnvironment(`http://127.0.0.1:${dev.ports.store}`),
    TALLYLOCK_ADDRESS: `127.0.0.1:${dev.ports.grpc}`,
    PATH: [join(project, 'bin'), dirname(process.execPath), process.env.PATH].join(delimiter),
    CURL_HOME: project,
    NODE_COMPILE_CACHE: `${ROOT}node_modules/.cache/node`,
  };
  if (snippet.language === 'sh') {
    const args = ['-euo', 'pipefail', '-c', `exec 2>&1\n${code}`];
    return startProcess('bash', args, { env, cwd: project }).exited;
  }
  const outfile = join(project, `${fileName(snippet)}.mjs`);
  await build({
    stdin: { contents: code, loader: 'ts', resolveDir: project },
    tsconfig: join(project, 'tsconfig.json'),
    bundle: true,
    packages: 'external',
    plugins: [SOURCES],
    platform: 'node',
    target: 'node20',
    format: 'esm',
    outfile,
  });
  return startNode([outfile], { env, cwd: project }).exited;
}

function fileName({ line, language }: Snippet): string {
  return `line-${line}.${language}`;
}
