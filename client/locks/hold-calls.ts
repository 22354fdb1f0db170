// The calls that name a hold by its id. Holds and `tallylock.locks` both make them.
import { toMs, type DurationFields } from '../../proto/duration.ts';
import * as pb from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { Channel } from '../channel.ts';
import { LOCKS } from '../methods.ts';
import type { GuardItem, ReleaseOptions, ReleaseStatus, Validity } from '../types.ts';
import { duration, flag, text } from '../wire.ts';

export const RELEASE_OPTIONS = ['closedForMs', 'unused'] as const;

export interface ReleaseFields {
  readonly hold: string;
  readonly value?: string;
  readonly closedFor?: DurationFields;
  readonly unused?: boolean;
}

export async function renewHold(channel: Channel, hold: string, ttlMs?: number): Promise<Validity> {
  const request = { hold: text('hold', hold), ttl: duration('ttlMs', ttlMs) };
  return readValidity(() => channel.call(LOCKS.renew, request));
}

export function releaseFields(
  hold: string,
  value: string | undefined,
  { closedForMs, unused }: ReleaseOptions,
): ReleaseFields {
  return {
    hold: text('hold', hold),
    value: value === undefined ? undefined : text('value', value),
    closedFor: duration('closedForMs', closedForMs ?? (unused ? 0 : undefined)),
    unused: flag('unused', unused),
  };
}

/** Whether the release only ends the hold, and has nothing to store. */
export function isPlain({ value, closedFor }: ReleaseFields): boolean {
  return value === undefined && closedFor === undefined;
}

export async function releaseHold(channel: Channel, fields: ReleaseFields): Promise<ReleaseStatus> {
  const needs = fields.unused ? 'unused' : fields.closedFor && 'closedForMs';
  return readReleaseStatus(await channel.call(LOCKS.release, fields, undefined, needs));
}

export async function publishValue(
  channel: Channel,
  hold: string,
  value: string,
): Promise<boolean> {
  const request = { hold: text('hold', hold), value: text('value', value) };
  return (await channel.call(LOCKS.publish, request, undefined, 'publish')).held;
}

export async function guardHold(channel: Channel, hold: string): Promise<GuardItem[]> {
  const reply = await channel.call(LOCKS.guard, { hold: text('hold', hold) });
  return reply.transactItems as unknown as GuardItem[];
}

/** The reply may have been slow, so the time that the whole call took is taken off. */
export async function readValidity(
  call: () => Promise<{ held: boolean; validFor?: DurationFields }>,
): Promise<Validity> {
  const sentAt = performance.now();
  const { held, validFor } = await call();
  return { held, validForMs: Math.max(0, sentAt + (toMs(validFor) ?? 0) - performance.now()) };
}

export function readReleaseStatus({ status }: pb.ReleaseResponse): ReleaseStatus {
  if (status === pb.ReleaseStatus.RELEASED) return 'released';
  return status === pb.ReleaseStatus.EXPIRED ? 'expired' : 'lost';
}
