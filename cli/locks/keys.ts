// Whom the `locks` commands ask: a sidecar, or the store.
import { Channel } from '../../client/channel.ts';
import { Tallylock, type KeyState } from '../../client/index.ts';
import { LOCKS } from '../../client/methods.ts';
import { readKeyState } from '../../client/wire.ts';
import { say } from '../output.ts';
import type { Source } from '../source.ts';
import type { Keys } from './api.ts';

export async function withKeys<T>(
  { store, address }: Source,
  use: (keys: Keys) => Promise<T>,
): Promise<T> {
  if (!store) return use(sidecarKeys(address));
  return (await import('./store-keys.ts')).withStoreKeys(store, use);
}

function sidecarKeys(address: string): Keys {
  const { locks } = new Tallylock({ address });
  return {
    inspect: (lock, key) => locks.inspect(lock, key),
    list: (lock) => listAt(new Channel(address, undefined), lock),
    async watch(lock, key, listener) {
      for await (const state of locks.watch(lock, key)) listener(state);
    },
    revoke: (victim, reason) => locks.revoke(victim, { reason }),
    reopen: (lock, key) => locks.reopen(lock, key),
  };
}

async function listAt(channel: Channel, lock: string | undefined): Promise<KeyState[]> {
  const keys: KeyState[] = [];
  let pageToken = '';
  do {
    const request = { lock, pageToken, includeClosed: true, includeUnclean: true };
    const page = await channel.call(LOCKS.list, request);
    keys.push(...page.keys.map(readKeyState));
    pageToken = page.nextPageToken;
  } while (pageToken);
  if ((await channel.apiLevel()) < 2) {
    say('this sidecar is too old to list closed and unclean keys; --store lists them');
  }
  return keys;
}
