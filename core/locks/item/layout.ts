// How a key's state is stored: one item, with top-level attributes for each claim so that a write
// can add or remove one without knowing the others. docs/architecture.md lists the attributes.
import { checkFormat, joinKey, splitKey } from '../../format.ts';
import type { Item, ItemKey, Value } from '../../table.ts';
import type { Peer } from '../api.ts';
import type { Claim, KeyState, Tombstone, UncleanMark } from '../rules/state.ts';

export function itemKey(lock: string, key: string): ItemKey {
  return { pk: joinKey('lock', lock, key), sk: '-' };
}

export function keyPrefix(lock: string | undefined): string {
  return lock === undefined ? joinKey('lock', '') : joinKey('lock', lock, '');
}

export function namesOf(pk: string): { lock: string; key: string } {
  const [, lock = '', key = ''] = splitKey(pk);
  return { lock, key };
}

export const claimAttribute = (id: string): string => `c:${id}`;
export const numberAttribute = (id: string): string => `n:${id}`;
export const tombstoneAttribute = (id: string): string => `d:${id}`;

// A claim is stored as a JSON array of these, a newline, and the owner as it is. A write costs a
// unit per KB of the whole item, so the field names are left out. Only ever append to this list.
const CLAIM_FIELDS = [
  'stage',
  'mode',
  'since',
  'by',
  'session',
  'until',
  'cap',
  'pod',
  'ttlMs',
  'maxHoldMs',
  'permits',
  'capacity',
  'priority',
  'group',
  'groupCapacity',
  'solo',
  'bounded',
  'provisional',
  'batch',
  'minIntervalMs',
  'lockDelayMs',
  'fromStart',
  'closing',
  'waitedMs',
] as const satisfies readonly (keyof Claim)[];

const FLAGS = new Set<keyof Claim>(['solo', 'bounded', 'provisional', 'batch', 'fromStart']);

export function encodeClaim(claim: Claim): string {
  const fields = CLAIM_FIELDS.map((name) => (claim[name] === true ? 1 : claim[name] || 0));
  while (fields.at(-1) === 0) fields.pop();
  return `${JSON.stringify(fields)}\n${claim.owner}`;
}

export function decodeClaim(id: string, text: string, number: number): Claim {
  const split = text.indexOf('\n');
  const fields = JSON.parse(text.slice(0, split)) as unknown[];
  const claim: Record<string, unknown> = { id, number, owner: text.slice(split + 1) };
  CLAIM_FIELDS.forEach((name, at) => {
    if (fields[at]) claim[name] = FLAGS.has(name) ? true : fields[at];
  });
  return claim as unknown as Claim;
}

/** Where the sidecar behind a heartbeat, a ticket or a datagram can be reached, if it says so. */
export function decodePeer({ address, secret }: Record<string, unknown>): Peer | undefined {
  const reachable = typeof address === 'string' && typeof secret === 'string';
  return reachable ? { address, secret } : undefined;
}

export function encodeTombstone(tombstone: Tombstone): Value {
  return tombstone.fate === 'released' ? tombstone.at : JSON.stringify(tombstone);
}

/** The attributes that mirror a field of the state. An absent one is zero or unset. */
export function encodeFields(state: KeyState): Item {
  return {
    token: state.token,
    fence: state.fence || undefined,
    forgotten: state.forgotten || undefined,
    endedAt: state.endedAt || undefined,
    expiredAt: state.expiredAt || undefined,
    unclean: state.unclean && JSON.stringify(state.unclean),
    version: state.version || undefined,
    value: state.value,
    writer: state.writer,
    writers: state.writers || undefined,
    line: state.line || undefined,
  };
}

export function decode(item: Item): KeyState {
  checkFormat(item);
  const number = (name: string): number => Number(item[name] ?? 0);
  const text = (name: string): string | undefined => item[name] as string | undefined;
  const claims = new Map<string, Claim>();
  const tombstones = new Map<string, Tombstone>();
  // Sorted, so that nothing depends on the order in which the store lists attributes.
  for (const name of Object.keys(item).sort()) {
    const id = name.slice(2);
    const stored = item[name];
    if (name.startsWith('c:')) {
      claims.set(id, decodeClaim(id, stored as string, number(numberAttribute(id))));
    } else if (name.startsWith('d:')) {
      const lost = typeof stored === 'string' && (JSON.parse(stored) as Tombstone);
      tombstones.set(id, lost || { fate: 'released', at: Number(stored) });
    }
  }
  const unclean = text('unclean');
  return {
    base: number('base'),
    revision: number('revision'),
    arrivals: number('arrivals'),
    token: number('token'),
    fence: number('fence'),
    forgotten: number('forgotten'),
    endedAt: number('endedAt'),
    expiredAt: number('expiredAt'),
    unclean: unclean === undefined ? undefined : (JSON.parse(unclean) as UncleanMark),
    version: number('version'),
    value: text('value'),
    writer: text('writer'),
    writers: text('writers') ?? '',
    line: item.line === true,
    claims,
    tombstones,
  };
}

// Of DynamoDB's 409,600 bytes, this leaves room for the key, the value and the tombstones.
const CLAIMS_BUDGET_BYTES = 395_000;
/** The most that a claim takes at any stage, without its owner and group. */
const CLAIM_BYTES = 228;
/** What `minInterval`, `lockDelay` and `intervalFrom` add. */
const PAUSE_BYTES = 26;
const LARGEST_CLAIM_BYTES = 600 + PAUSE_BYTES;

function claimBytes({ owner, group, minIntervalMs, lockDelayMs }: Claim): number {
  const groupBytes = group === undefined ? 0 : Buffer.byteLength(JSON.stringify(group));
  const pauseBytes = minIntervalMs || lockDelayMs ? PAUSE_BYTES : 0;
  return CLAIM_BYTES + Buffer.byteLength(owner) + groupBytes + pauseBytes;
}

/** How many more claims certainly fit. Negative when the item is already too full. */
export function room(state: KeyState): number {
  let bytes = 0;
  for (const claim of state.claims.values()) bytes += claimBytes(claim);
  return Math.floor((CLAIMS_BUDGET_BYTES - bytes) / LARGEST_CLAIM_BYTES);
}
