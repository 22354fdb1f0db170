import { formatJson, formatTable, print } from '../output.ts';
import type { SourceOptions } from '../source.ts';
import type { Victim } from './api.ts';
import { withKeys } from './keys.ts';
import { formatKey, formatKeyList, formatWatchLine } from './view.ts';

export interface RevokeOptions extends SourceOptions {
  readonly token?: number;
  readonly owner?: string;
  readonly heldBy?: string;
  readonly reason?: string;
}

export async function list(lock: string | undefined, options: SourceOptions): Promise<void> {
  const states = await withKeys(options, (keys) => keys.list(lock));
  states.sort((a, b) => a.lock.localeCompare(b.lock) || a.key.localeCompare(b.key));
  if (options.output === 'json') print(formatJson(states));
  else print(states.length > 0 ? formatKeyList(states) : 'No key is held or waited for.');
}

export async function show(lock: string, key: string, options: SourceOptions): Promise<void> {
  const state = await withKeys(options, (keys) => keys.inspect(lock, key));
  print(options.output === 'json' ? formatJson(state) : formatKey(state));
}

export function watch(lock: string, key: string, options: SourceOptions): Promise<void> {
  return withKeys(options, (keys) =>
    keys.watch(lock, key, (state) =>
      print(options.output === 'json' ? formatJson(state, 0) : formatWatchLine(state, new Date())),
    ),
  );
}

export async function revoke(victim: Victim, options: RevokeOptions): Promise<void> {
  const revoked = await withKeys(options, (keys) => keys.revoke(victim, options.reason));
  if (options.output === 'json') print(formatJson(revoked));
  if (revoked.length === 0) {
    const why =
      'key' in victim ? 'no holder of that key has that token' : 'that owner holds no key';
    throw new Error(`nothing was revoked: ${why}. See "tallylock locks list"`);
  }
  if (options.output === 'json') return;
  const rows = revoked.map(({ lock, key, owner, fencingToken }) => [
    lock,
    key,
    owner,
    fencingToken,
  ]);
  print(formatTable(['LOCK', 'KEY', 'REVOKED OWNER', 'TOKEN'], rows));
}

export async function reopen(lock: string, key: string, options: SourceOptions): Promise<void> {
  const reopened = await withKeys(options, (keys) => keys.reopen(lock, key));
  if (options.output === 'json') print(formatJson({ lock, key, reopened }));
  else print(reopened ? 'The key is open again.' : 'The key was not closed.');
}
