import { expect, test } from '@jest/globals';
import { ROOT, startNode } from '../rig/processes.ts';

test('one request re-enters one lock in Spring, Python, Go and Node, while another waits', async () => {
  const { code, stdout, stderr } = await startNode([`${ROOT}examples/four-services/run.js`]).exited;
  expect(code === 0 ? '' : stderr).toBe('');
  const [first, second] = [...stdout.matchAll(/^Spring: .* (\d+)$/gm)].map(([, token]) => token);
  const chain = (token: string) =>
    ['Spring', 'Python', 'Go', 'Node']
      .map((name, index) => `${name}: depth ${index + 1}, token ${token}\n`)
      .join('');
  expect(stdout).toBe(
    'Owners: 1, at depth 4. Waiting: 1.\n\n' +
      `The first request:\n${chain(first)}\nThe second, after it:\n${chain(second)}`,
  );
  expect(Number(second)).toBeGreaterThan(Number(first));
}, 300_000);
