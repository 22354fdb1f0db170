// One store with two sidecars and every client's driver, for the tests of one file.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { Tallylock } from '../../client/index.ts';
import { startCuttingProxy, type CuttingProxy } from '../rig/cutting-proxy.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack, type Sidecar, type Stack } from '../rig/stack.ts';
import { CLIENTS, startDriver, type Driver } from './drivers.ts';

/** Long, so that a slow machine loses no hold. */
export const STEADY = ['--session-ttl', '60s'];

export const MANIFESTS = [
  manifest('Lock', 'orders'),
  manifest('Lock', 'pool', { permits: 3 }),
  manifest('Counter', 'seats', { limit: 2, enforcement: 'Strict' }),
  manifest('Counter', 'views', { type: 'Tally' }),
  manifest('Counter', 'tickets', { type: 'Sequence' }),
];

export interface Case {
  readonly client: string;
  readonly driver: Driver;
  /** One that no other case uses. */
  readonly key: string;
  /** The options of `lock` for that key. */
  readonly order: { lock: string; keys: string[] };
}

export function useClients(manifests = MANIFESTS) {
  const proxies: CuttingProxy[] = [];
  let cases = 0;
  const fixture = {
    stack: undefined as unknown as Stack,
    /** The sidecar of the client under test. */
    near: undefined as unknown as Sidecar,
    /** The near sidecar's. */
    socket: '',
    far: undefined as unknown as Sidecar,
    /** Sees and acts through the far sidecar. */
    witness: undefined as unknown as Tallylock,
    drivers: {} as Record<string, Driver>,

    /** One test for each client. They run side by side. */
    eachClient(name: string, run: (each: Case) => Promise<void>, timeoutMs?: number) {
      const each = (client: string) => {
        const key = `key-${++cases}`;
        const order = { lock: 'orders', keys: [key] };
        return run({ client, driver: fixture.drivers[client], key, order });
      };
      test.concurrent.each(CLIENTS)(`%s ${name}`, each, timeoutMs);
    },

    async startProxy() {
      const proxy = await startCuttingProxy(fixture.near.address);
      proxies.push(proxy);
      return proxy;
    },

    state: (key: string, lock = 'orders') => fixture.witness.locks.inspect(lock, key),

    untilWaiting: (key: string, count = 1) =>
      eventually(async () => expect((await fixture.state(key)).waiters).toHaveLength(count)),

    untilFree: (key: string) =>
      eventually(async () =>
        expect((await fixture.state(key)).holders.filter(({ expired }) => !expired)).toEqual([]),
      ),
  };

  beforeAll(async () => {
    for (const client of CLIENTS) fixture.drivers[client] = startDriver(client);
    fixture.stack = await startStack({ manifests });
    await fixture.stack.startStream();
    fixture.socket = join(mkdtempSync(join(tmpdir(), 'tallylock-sdk-')), 'grpc');
    const start = (...args: string[]) => fixture.stack.startSidecar({ args: [...STEADY, ...args] });
    [fixture.near, fixture.far] = await Promise.all([start('--socket', fixture.socket), start()]);
    fixture.witness = new Tallylock({ address: fixture.far.address });
    await Promise.all(CLIENTS.map((client) => fixture.drivers[client].task(fixture.near)));
  }, 120_000);

  afterAll(async () => {
    fixture.witness.close();
    await Promise.all(Object.values(fixture.drivers).map((driver) => driver.stop('SIGKILL')));
    await Promise.all(proxies.map((proxy) => proxy.close()));
    await fixture.stack.close();
    rmSync(dirname(fixture.socket), { recursive: true });
  });
  return fixture;
}
