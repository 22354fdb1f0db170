import { Tallylock, type KeyState, type LockCalls } from '../../client/index.ts';
import { formatKey, formatKeyList, formatWatchLine } from './view.ts';
import { formatJson, formatTable, print, type OutputFormat } from '../output.ts';

export interface LocksOptions {
  readonly address: string;
  readonly output: OutputFormat;
}

export interface RevokeOptions extends LocksOptions {
  readonly token?: number;
  readonly heldBy?: string;
  readonly reason?: string;
}

export async function list(lock: string | undefined, options: LocksOptions): Promise<void> {
  const keys: KeyState[] = [];
  for await (const state of connect(options).list(lock)) keys.push(state);
  keys.sort((a, b) => a.lock.localeCompare(b.lock) || a.key.localeCompare(b.key));
  if (options.output === 'json') print(formatJson(keys));
  else print(keys.length > 0 ? formatKeyList(keys) : 'No key is held or waited for.');
}

export async function show(lock: string, key: string, options: LocksOptions): Promise<void> {
  const state = await connect(options).inspect(lock, key);
  print(options.output === 'json' ? formatJson(state) : formatKey(state));
}

export async function watch(lock: string, key: string, options: LocksOptions): Promise<void> {
  for await (const state of connect(options).watch(lock, key)) {
    print(options.output === 'json' ? formatJson(state, 0) : formatWatchLine(state, new Date()));
  }
}

export async function revoke(
  subject: Parameters<LockCalls['revoke']>[0],
  options: RevokeOptions,
): Promise<void> {
  const revoked = await connect(options).revoke(subject, { reason: options.reason });
  if (options.output === 'json') print(formatJson(revoked));
  if (revoked.length === 0) {
    const why =
      'key' in subject ? 'no holder of that key has that token' : 'that owner holds no key';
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

function connect({ address }: LocksOptions): LockCalls {
  return new Tallylock({ address }).locks;
}
