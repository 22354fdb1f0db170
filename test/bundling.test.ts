// A program means the same bundled as it did before.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from '@jest/globals';
import { ROOT, startNode } from './rig/processes.ts';

const folder = mkdtempSync(join(tmpdir(), 'tallylock-bundling-'));
afterAll(() => rmSync(folder, { recursive: true }));

// The SDK has each of these, on paths that few runs take.
const PROGRAM = `
  import { Agent } from 'node:http';
  const { request, default: http } = await import('node:http');
  const hooks = await import('node:async_hooks');
  console.log(typeof request, http.Agent === Agent, typeof hooks.AsyncLocalStorage);
  console.log(process.moduleLoadList.filter((name) => name.includes('undici')));
`;

const BUILD = `
  import { build } from 'esbuild';
  import { ESM_BUNDLE } from '${ROOT}scripts/bundling.js';
  const outdir = ${JSON.stringify(join(folder, 'out'))};
  await build({ ...ESM_BUNDLE, entryPoints: [outdir + '/../main.js'], outdir });
`;

test("import() of one of Node's modules gives its exports, and does not load fetch", async () => {
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  writeFileSync(join(folder, 'main.js'), PROGRAM);
  const built = await startNode(['--input-type=module', '--eval', BUILD]).exited;
  expect(built.stderr).toBe('');
  const { stdout, stderr } = await startNode([join(folder, 'out/main.js')]).exited;
  expect({ stdout, stderr }).toEqual({ stdout: 'function true function\n[]\n', stderr: '' });
});
