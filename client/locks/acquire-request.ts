// A call's options, and the owner and the holds around it, as the fields of a request.
import { randomUUID } from 'node:crypto';
import type { DurationFields } from '../../proto/duration.ts';
import { LockMode } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { currentOwner, holdsAround, surroundings } from '../owners/scope.ts';
import type { AcquireOptions, Keys } from '../types.ts';
import { duration, flag, int64, invalid, optionalText, text } from '../wire.ts';

export const LOCK_OPTIONS = [
  'waitMs',
  'signal',
  'mode',
  'owner',
  'within',
  'reentrant',
  'permits',
  'group',
  'priority',
  'requestId',
] as const;

export interface AcquireFields {
  lock: string;
  keys: string[];
  owner: string | undefined;
  within: string | undefined;
  enclosing: string | undefined;
  reentrant: false | undefined;
  requestId: string;
  mode: LockMode;
  ttl: DurationFields | undefined;
  wait: DurationFields | undefined;
  permits: bigint | undefined;
  group: string | undefined;
  priority: number | undefined;
}

export function buildRequest(
  address: string,
  lock: string,
  keys: Keys,
  options: AcquireOptions,
): AcquireFields {
  const { mode = 'exclusive', priority } = options;
  if (mode !== 'exclusive' && mode !== 'shared') throw invalid('mode', mode, 'exclusive or shared');
  if (priority !== undefined && priority !== (priority | 0)) {
    throw invalid('priority', priority, 'a whole number from 0 to 100');
  }
  const within = optionalText('within', options.within);
  const owner = optionalText('owner', options.owner) ?? (within ? undefined : currentOwner());
  const { scope } = surroundings();
  const own = !within && scope?.owner === owner ? scope : undefined;
  const around = holdsAround(own);
  for (const { loss } of around) if (loss) throw loss;
  // Another sidecar may serve another store, where `within` would count as ended. And a scope
  // without a hold of its own may outlast the release of the one around it.
  const near = own?.hold?.address === address ? own.hold : undefined;
  return {
    lock: text('lock', lock),
    keys: (Array.isArray(keys) ? keys : [keys]).map((key) => text('key', key)),
    owner,
    within: within ?? near?.id,
    enclosing: own?.enclosing ?? (near ? undefined : around[0]?.id),
    reentrant: flag('reentrant', options.reentrant) === false ? false : undefined,
    requestId: optionalText('requestId', options.requestId) ?? randomUUID(),
    mode: mode === 'shared' ? LockMode.SHARED : LockMode.EXCLUSIVE,
    ttl: duration('ttlMs', options.ttlMs),
    wait: undefined,
    permits: int64('permits', options.permits),
    group: optionalText('group', options.group),
    priority,
  };
}
