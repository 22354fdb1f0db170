// Checks an acquire against its Lock, and lists the claims that it needs.
import type { LockDefinition } from '../../definitions/types.ts';
import { quote } from '../../errors.ts';
import { checkDuration, checkRange, checkText, invalid, MAX_KEY_BYTES } from '../../input.ts';
import type { AcquireRequest, ClaimMode, Mode } from '../api.ts';
import { covers } from './conflicts.ts';
import {
  MAX_BATCH_KEYS,
  MAX_OWNER_BYTES,
  MAX_PATH_SEGMENTS,
  MAX_PRIORITY,
  MAX_REQUEST_ID_BYTES,
  MAX_TTL_MS,
  MAX_WAIT_MS,
  MIN_TTL_MS,
} from '../limits.ts';

export interface Step {
  readonly key: string;
  readonly mode: ClaimMode;
}

export function checkKey(field: string, key: string, definition: LockDefinition): void {
  checkText(field, key, MAX_KEY_BYTES);
  if (!definition.hierarchical) return;
  const segments = key.split('/');
  if (segments.some((segment) => ['', '.', '..'].includes(segment))) {
    throw invalid(`${field} ${quote(key)} is a malformed path; no segment may be empty, . or ..`);
  }
  if (segments.length > MAX_PATH_SEGMENTS) {
    throw invalid(`${field} has ${segments.length} segments; the limit is ${MAX_PATH_SEGMENTS}`);
  }
}

export function checkTtl(ttlMs: number): void {
  checkDuration('ttl', ttlMs, MIN_TTL_MS, MAX_TTL_MS);
}

export function checkRequest(request: AcquireRequest, definition: LockDefinition): void {
  const { keys, owner, callerOwner, requestId, ttlMs, waitMs = 0, priority = 0 } = request;
  if (keys.length < 1 || keys.length > MAX_BATCH_KEYS) {
    throw invalid(`keys has ${keys.length} keys; give 1 to ${MAX_BATCH_KEYS}`);
  }
  keys.forEach((key, at) => checkKey(`keys[${at}]`, key, definition));
  if (owner !== undefined) checkText('owner', owner, MAX_OWNER_BYTES);
  else if (callerOwner !== undefined) checkText('tallylock-owner', callerOwner, MAX_OWNER_BYTES);
  if (requestId !== undefined) checkText('requestId', requestId, MAX_REQUEST_ID_BYTES);
  if (ttlMs !== undefined) checkTtl(ttlMs);
  checkDuration('wait', waitMs, 0, MAX_WAIT_MS);
  checkRange('priority', priority, 0, MAX_PRIORITY);
  checkPermits(request, definition);
}

function checkPermits(request: AcquireRequest, definition: LockDefinition): void {
  const { group, mode, permits = 1 } = request;
  const lock = `Lock ${quote(definition.name)}`;
  if (mode === 'shared' && definition.permits > 1) {
    throw invalid(`mode is shared, but ${lock} is a semaphore; ask for permits instead`);
  }
  const most = group === undefined ? definition.permits : definition.groupPermits.get(group);
  if (most === undefined) {
    const declared = [...definition.groupPermits.keys()].map(quote).join(', ') || 'none';
    throw invalid(`group ${quote(group ?? '')} is not declared in ${lock} (declared: ${declared})`);
  }
  if (permits < 1 || permits > most) {
    const scope = group === undefined ? lock : `group ${quote(group)} of ${lock}`;
    throw invalid(`permits is ${permits}; it must be from 1 to ${most}, the permits of ${scope}`);
  }
}

export function ancestorsOf(key: string, { hierarchical }: LockDefinition): string[] {
  if (!hierarchical) return [];
  const segments = key.split('/');
  return segments.slice(1).map((_, at) => segments.slice(0, at + 1).join('/'));
}

/** Every call claims in this one order, so two batches cannot deadlock each other. */
export function stepsFor(wanted: ReadonlyMap<string, Mode>, definition: LockDefinition): Step[] {
  const modes = new Map<string, ClaimMode>();
  const need = (key: string, mode: ClaimMode): void => {
    const before = modes.get(key) ?? mode;
    modes.set(key, covers(before, mode) ? before : covers(mode, before) ? mode : 'exclusive');
  };
  for (const [key, mode] of wanted) {
    need(key, mode);
    for (const ancestor of ancestorsOf(key, definition)) need(ancestor, `intent-${mode}`);
  }
  return [...modes].sort(([a], [b]) => (a < b ? -1 : 1)).map(([key, mode]) => ({ key, mode }));
}
