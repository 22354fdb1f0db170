import { afterAll, beforeAll, expect } from '@jest/globals';
import { Tallylock, type TallylockOptions } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { startStack, type Manifests, type Sidecar, type Stack } from '../rig/stack.ts';

/** One store, sidecar and client for a test file. The fields are set once its tests run. */
export function useSidecar(manifests: Manifests) {
  const clients: Tallylock[] = [];
  const fixture = {
    stack: undefined as unknown as Stack,
    sidecar: undefined as unknown as Sidecar,
    tallylock: undefined as unknown as Tallylock,
    /** Another client, which is closed with the file. */
    connect(options: TallylockOptions = {}): Tallylock {
      clients.push(new Tallylock({ address: fixture.sidecar.address, ...options }));
      return clients[clients.length - 1];
    },
    untilCount(what: 'holders' | 'waiters', count: number, lock: string, key: string) {
      return eventually(async () => {
        expect((await fixture.tallylock.locks.inspect(lock, key))[what]).toHaveLength(count);
      });
    },
  };
  beforeAll(async () => {
    fixture.stack = await startStack({ manifests });
    fixture.sidecar = await fixture.stack.startSidecar();
    fixture.tallylock = fixture.connect();
  });
  afterAll(async () => {
    for (const client of clients) client.close();
    await fixture.stack.close();
  });
  return fixture;
}

export function aborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    signal.addEventListener('abort', () => resolve());
  });
}

/** What the promise rejects with. */
export function failure(promise: Promise<unknown>): Promise<Error> {
  return promise.then(
    (value) => Promise.reject(new Error(`expected a failure, and got ${String(value)}`)),
    (error) => error,
  );
}
