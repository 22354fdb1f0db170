import { mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { manifestOf } from '../manifests/cases.ts';
import { eventually } from '../rig/eventually.ts';
import { startServer } from '../rig/processes.ts';
import { call } from '../sidecar/http-calls.ts';

test('dev follows edits, and keeps the last good manifests through a wrong one', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'tallylock-reload-'));
  const save = (name: string, spec: string) => {
    writeFileSync(join(folder, '.draft'), manifestOf('Counter', spec, name));
    renameSync(join(folder, '.draft'), join(folder, `${name}.yaml`));
  };
  save('seats', '{ limit: 1 }');
  const dev = await startServer(['dev', '-f', folder]);
  const get = async (counter: string) =>
    (await call(dev, 'CounterService/Get', { counter, key: 'k' })).body;
  const until = (check: () => unknown) => eventually(check, { timeoutMs: 20_000 });
  const untilRefused = (cause: string) =>
    until(() =>
      expect(dev.logs().findLast(({ level }) => level === 'error')).toMatchObject({
        msg: 'keeping the last good manifests',
        cause: expect.stringContaining(cause),
      }),
    );
  try {
    save('seats', '{ limit: 2 }');
    await until(async () => expect(await get('seats')).toMatchObject({ limit: '2' }));

    save('seats', '{ limit: 3,000 }');
    await untilRefused('seats.yaml:5: ');
    save('seats', '{ type: Tally }');
    await untilRefused('spec.type: cannot change');
    save('rooms', '{ limit: 4 }');
    expect(await get('seats')).toMatchObject({ limit: '2' });

    rmSync(join(folder, 'seats.yaml'));
    await until(async () => expect(await get('seats')).toMatchObject({ code: 'not_found' }));
    expect(await get('rooms')).toMatchObject({ limit: '4' });
    expect(await dev.stop()).toMatchObject({ code: 0 });
  } finally {
    await dev.stop('SIGKILL');
    rmSync(folder, { recursive: true });
  }
});
