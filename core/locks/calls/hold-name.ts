// The `hold` string. It carries all that any sidecar needs to act on the hold without a read.
import { createHash } from 'node:crypto';
import type { LockDefinition } from '../../definitions/types.ts';
import { quote } from '../../errors.ts';
import { invalid, MAX_KEY_BYTES } from '../../input.ts';
import type { ClaimMode } from '../api.ts';
import { MAX_BATCH_KEYS, MAX_PATH_SEGMENTS } from '../limits.ts';

export interface HeldKey {
  readonly key: string;
  readonly token: number;
  readonly mode: ClaimMode;
}

export interface HoldName {
  readonly lock: string;
  readonly owner: string;
  /** The id of the stored claims. */
  readonly id: string;
  /** Differs from `id` for a nested attached hold that shares the claims of its outer hold. */
  readonly member: string;
  /** The heartbeat of an attached hold. */
  readonly session: string | undefined;
  readonly heldKeys: readonly HeldKey[];
  /** The Lock's `ttl` and `permits` at the grant. Release 0.1.0 does not give them. */
  readonly granted?: Pick<LockDefinition, 'ttlMs' | 'permits'>;
}

const PREFIX = 'h1';
const MODES: readonly ClaimMode[] = ['exclusive', 'shared', 'intent-exclusive', 'intent-shared'];

/** 96 bits, the same for the same parts. */
export function digest(...parts: readonly unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('base64url').slice(0, 16);
}

/** Tells apart the holds that one request id has had. */
export function tokensOf({ heldKeys }: HoldName): string {
  return heldKeys.map(({ token }) => token).join();
}

export function encodeHold(name: HoldName): string {
  const { lock, owner, id, member, session, heldKeys, granted } = name;
  const fields = [
    lock,
    owner,
    id,
    member === id ? '' : member,
    session ?? '',
    // A key that begins the next one, as every ancestor does, is given by its length. Written out,
    // the ancestors of a large batch would make a hold too long to send back.
    heldKeys.map(({ key, token, mode }, at) => [
      heldKeys[at + 1]?.key.startsWith(key) ? key.length : key,
      token,
      MODES.indexOf(mode),
    ]),
    ...(granted ? [granted.ttlMs, granted.permits] : []),
  ];
  const body = Buffer.from(JSON.stringify(fields)).toString('base64url');
  return `${PREFIX}.${body}.${checksum(body)}`;
}

/** Nothing when the text is malformed. */
export function readHold(text: string): HoldName | undefined {
  const [prefix, body = '', sum, extra] = text.split('.');
  return prefix === PREFIX && sum === checksum(body) && extra === undefined
    ? parse(body)
    : undefined;
}

export function decodeHold(field: string, text: string): HoldName {
  const name = readHold(text);
  if (name) return name;
  const shown = text === '' ? 'is empty' : `${quote(text)} is malformed`;
  throw invalid(`${field} ${shown}; pass the hold from a grant, unchanged`);
}

/** Catches a hold that was cut or mistyped. It is no signature: callers are trusted. */
function checksum(body: string): string {
  return digest(body).slice(0, 6);
}

function parse(body: string): HoldName | undefined {
  let fields: unknown;
  try {
    fields = JSON.parse(Buffer.from(body, 'base64url').toString());
  } catch {
    return undefined;
  }
  if (!Array.isArray(fields)) return undefined;
  const [lock, owner, id, member, session, list, ttlMs, permits] = fields as unknown[];
  if (!isText(lock) || !isText(owner) || !isText(id) || !isText(member) || !isText(session)) {
    return undefined;
  }
  if (!Array.isArray(list) || list.length > MAX_BATCH_KEYS * MAX_PATH_SEGMENTS) return undefined;
  const heldKeys: HeldKey[] = [];
  for (const each of list.toReversed()) {
    const heldKey = parseHeldKey(each, heldKeys[0]);
    if (!heldKey) return undefined;
    heldKeys.unshift(heldKey);
  }
  if (heldKeys.length === 0) return undefined;
  const name = { lock, owner, id, member: member || id, session: session || undefined, heldKeys };
  return isCount(ttlMs) && isCount(permits) ? { ...name, granted: { ttlMs, permits } } : name;
}

function parseHeldKey(fields: unknown, next: HeldKey | undefined): HeldKey | undefined {
  if (!Array.isArray(fields)) return undefined;
  const [given, token, modeIndex] = fields as unknown[];
  const key = typeof given === 'number' ? next?.key.slice(0, given) : given;
  const mode = typeof modeIndex === 'number' ? MODES[modeIndex] : undefined;
  if (!isText(key) || !Number.isSafeInteger(token) || !mode) return undefined;
  return { key, token: token as number, mode };
}

function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) > 0;
}

function isText(value: unknown): value is string {
  return typeof value === 'string' && Buffer.byteLength(value) <= MAX_KEY_BYTES;
}
