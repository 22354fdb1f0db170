// Short words for the lock tests, which go through real sidecar processes.
import { toDuration, toMs } from '../../proto/duration.ts';
import {
  AcquireStatus,
  EndReason,
  LockMode,
  ReleaseStatus,
} from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { eventually } from '../rig/eventually.ts';
import type { Sidecar } from '../rig/stack.ts';

export { EndReason, toMs };
export const { GRANTED, BUSY, TOO_SOON, DEADLOCK, LOST: GONE } = AcquireStatus;
export const { RELEASED, EXPIRED, LOST } = ReleaseStatus;
export const { SHARED, EXCLUSIVE } = LockMode;

export const seconds = (count: number) => toDuration(count * 1000);
export const LONG = seconds(50);

let keys = 0;
export const newKey = () => `key-${++keys}`;

/** The proxy's filter for the item of one key. */
export const onKey = (key: string, lock = 'orders') => ({ pk: `lock#${lock}#${key}` });

const request = (key: string | string[], fields: object) => ({
  lock: 'orders',
  keys: [key].flat(),
  ...fields,
});

export const acquire = (at: Sidecar, key: string | string[], fields = {}, options = {}) =>
  at.locks.acquire(request(key, fields), options);

export async function take(at: Sidecar, key: string | string[], fields = {}, options = {}) {
  const reply = await acquire(at, key, fields, options);
  expect(reply.status).toBe(GRANTED);
  return { ...reply, ...reply.grants[0] };
}

export const stream = (at: Sidecar, key: string | string[], fields = {}) =>
  at.locks.hold(request(key, fields));

export async function attach(at: Sidecar, key: string | string[], fields = {}) {
  const replies = stream(at, key, fields);
  const first = await replies.next();
  expect(first.status).toBe(GRANTED);
  const end = async () => {
    await replies.ended;
    return replies.received.at(-1).ended;
  };
  return { ...first, ...first.grants[0], replies, end };
}

export const release = async (at: Sidecar, { hold }: { hold: string }, value?: string) =>
  (await at.locks.release({ hold, value })).status;

export const inspect = async (at: Sidecar, key: string, lock = 'orders') =>
  (await at.locks.inspect({ lock, key })).state;

export const untilWaiting = (at: Sidecar, key: string, count: number, lock = 'orders') =>
  eventually(async () => (await inspect(at, key, lock)).waiters.length === count);

export const untilExpired = (at: Sidecar, key: string, lock = 'orders') =>
  eventually(async () => (await inspect(at, key, lock)).holders.every(({ expired }) => expired));

/** Single tries, until one is granted. */
export const takeWhenFree = (at: Sidecar, key: string, fields = {}) =>
  eventually(() => take(at, key, fields), { intervalMs: 100 });
