// Commands and flags that the released version lacks, on its sidecar and its store.
import { beforeAll, expect, test } from '@jest/globals';
import { aborted } from '../client/fixture.ts';
import { manifest } from '../rig/stack.ts';
import { useMixedStore, type Pod } from './mixed-store.ts';
import { CURRENT, RELEASED } from './versions.ts';

const f = useMixedStore([manifest('Lock', 'hourly', { minInterval: '1h' })]);

let pod: Pod;
beforeAll(async () => void (pod = await f.startSidecar(RELEASED, '10s')));

const type = (line: string) =>
  f.command(CURRENT, line.split(' '), { env: { TALLYLOCK_ADDRESS: pod.address } });

test.concurrent.each([
  ['run hourly a --retry-failed -- echo ran', 125, /--retry-failed/],
  ['run hourly b -- ./no-such-report', 127, /may stay closed: the sidecar is too old/],
  ['locks reopen hourly c', 1, /reopen/],
  ['locks list', 0, /too old to list closed and unclean keys/],
  ['definitions', 1, /too old to list them; use --store/],
])('%s says what the released sidecar cannot do', async (line, code, message) => {
  const exit = await type(line);
  expect(exit).toMatchObject({ code, stderr: expect.stringMatching(message) });
  expect(exit.stdout).not.toContain('ran');
});

test.concurrent(
  'with --store, a hold of the released sidecar is revoked and reopened',
  async () => {
    const hold = await pod.app.lock('hourly', 'stuck');
    const revoke = `locks revoke hourly stuck --token ${hold.fencingToken} --store test`;
    expect(await type(revoke)).toMatchObject({ code: 0 });
    await aborted(hold.signal);
    expect(await type('locks reopen hourly stuck --store test')).toMatchObject({ code: 0 });
    const next = await pod.app.lock('hourly', 'stuck', { waitMs: 0 });
    expect(next.fencingToken).toBeGreaterThan(hold.fencingToken);
    await next.release();
  },
);
