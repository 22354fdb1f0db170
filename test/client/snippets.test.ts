import { readFileSync, rmSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { ROOT, startServer, type Server } from '../rig/processes.ts';
import { createProject, findSnippets, missingLines, runSnippet, typeCheck } from './snippets.ts';

const GUIDES = ['across-services', 'leader-election', 'quotas', 'testing'].map(
  (name) => `docs/guides/${name}.md`,
);

describe.each([
  'README.md',
  'docs/client.md',
  'docs/cli.md',
  'docs/runbook-locks.md',
  'docs/guides/scheduled-job.md',
  ...GUIDES,
])('%s', (page) => {
  const snippets = findSnippets(readFileSync(`${ROOT}${page}`, 'utf8'));
  let project: string;
  let dev: Server;

  beforeAll(async () => {
    project = createProject(snippets);
    dev = await startServer(['dev']);
  });

  afterAll(async () => {
    await dev.stop('SIGKILL');
    rmSync(project, { recursive: true });
  });

  test('has snippets, and their types check', async () => {
    expect(snippets).not.toEqual([]);
    expect(await typeCheck(project)).toMatchObject({ code: 0, stdout: '' });
  });

  test.each(snippets)('the $language snippet at line $line runs as shown', async (snippet) => {
    const exit = await runSnippet(project, snippet, dev);
    const missing = missingLines(exit.stdout, snippet.expected);
    const output = exit.code === 0 && missing.length === 0 ? '' : exit.stdout + exit.stderr;
    expect({ code: exit.code, missing, output }).toEqual({ code: 0, missing: [], output: '' });
  });
});

test('only an excused block is left out, and a wrong or misplaced line is noticed', () => {
  const page =
    '<!-- not run: slow -->\n\n```sh\na\n```\n\n```sh\nb\n```\n\n```text\n1 …\n2.\n```\n';
  const snippets = findSnippets(page);
  expect(snippets).toEqual([{ line: 7, language: 'sh', code: 'b\n', expected: ['1 …', '2.'] }]);
  expect(missingLines('0\n1 one\n2.\n', snippets[0].expected)).toEqual([]);
  expect(missingLines('1 one\n22\n', snippets[0].expected)).toEqual(['2.']);
  expect(missingLines('2.\n1 one\n', snippets[0].expected)).toEqual(['2.']);
});
