// The `locks` commands with no sidecar. This process runs the lock protocol itself, and holds nothing.
import { hostname } from 'node:os';
import { create } from '@bufbuild/protobuf';
import type { KeyState } from '../../client/index.ts';
import { readKeyState } from '../../client/wire.ts';
import type { KeyView, Locks } from '../../core/locks/api.ts';
import { createLocks } from '../../core/locks/locks.ts';
import { KeyStateSchema } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { NO_PEERS } from '../../sidecar/peers/port.ts';
import { stateFields } from '../../sidecar/services/lock-messages.ts';
import { withOpenStore } from '../open-store.ts';
import type { Keys } from './api.ts';

export function withStoreKeys<T>(name: string, use: (keys: Keys) => Promise<T>): Promise<T> {
  return withOpenStore(name, 'locks', async ({ runtime, store, catalog }) => {
    const { locks: table, heartbeats, storeClock } = store;
    const ports = { runtime, table, heartbeats, storeClock, catalog };
    const locks = createLocks({ ...ports, peers: NO_PEERS, pod: hostname() });
    try {
      return await use(keysOf(locks));
    } finally {
      await locks.shutDown(0);
    }
  });
}

function keysOf(locks: Locks): Keys {
  return {
    inspect: async (lock, key) => stateOf(await locks.inspect(lock, key)),
    async list(lock) {
      const keys: KeyState[] = [];
      let pageToken: string | undefined;
      do {
        const page = await locks.list({
          lock,
          pageToken,
          includeClosed: true,
          includeUnclean: true,
        });
        keys.push(...page.keys.map(stateOf));
        pageToken = page.nextPageToken;
      } while (pageToken);
      return keys;
    },
    watch: (lock, key, listener) =>
      locks.watch(lock, key, new AbortController().signal, (view) => listener(stateOf(view))),
    async revoke(victim) {
      const request = 'key' in victim ? { ...victim, token: victim.fencingToken } : victim;
      const revoked = await locks.revoke(request);
      return revoked.map(({ token, ...names }) => ({ ...names, fencingToken: token }));
    },
    reopen: (lock, key) => locks.reopen(lock, key),
  };
}

/** By way of the message, so that both sources print the same. */
function stateOf(view: KeyView): KeyState {
  return readKeyState(create(KeyStateSchema, stateFields(view)));
}
