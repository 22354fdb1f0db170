// The calls that name a hold by its id. Holds and `tallylock.locks` both make them.
import { toMs } from '../../proto/duration.ts';
import * as pb from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { Channel } from '../channel.ts';
import { LOCKS } from '../methods.ts';
import type { GuardItem, ReleaseStatus, Validity } from '../types.ts';
import { duration, text } from '../wire.ts';

export async function renewHold(channel: Channel, hold: string, ttlMs?: number): Promise<Validity> {
  const request = { hold: text('hold', hold), ttl: duration('ttlMs', ttlMs) };
  return readValidity(() => channel.call(LOCKS.renew, request));
}

export async function releaseHold(
  channel: Channel,
  hold: string,
  value?: string,
): Promise<ReleaseStatus> {
  const request = { hold: text('hold', hold), value: value && text('value', value) };
  return readReleaseStatus(await channel.call(LOCKS.release, request));
}

export async function guardHold(channel: Channel, hold: string): Promise<GuardItem[]> {
  const reply = await channel.call(LOCKS.guard, { hold: text('hold', hold) });
  return reply.transactItems as unknown as GuardItem[];
}

/** The reply may have been slow, so the time that the whole call took is taken off. */
export async function readValidity(
  call: () => Promise<pb.RenewResponse | pb.CheckResponse>,
): Promise<Validity> {
  const sentAt = performance.now();
  const { held, validFor } = await call();
  return { held, validForMs: Math.max(0, sentAt + (toMs(validFor) ?? 0) - performance.now()) };
}

export function readReleaseStatus({ status }: pb.ReleaseResponse): ReleaseStatus {
  if (status === pb.ReleaseStatus.RELEASED) return 'released';
  return status === pb.ReleaseStatus.EXPIRED ? 'expired' : 'lost';
}
