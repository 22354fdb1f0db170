import fc from 'fast-check';
import { LOCK_DEFAULTS } from '../../core/definitions/types.ts';
import { joinKey, splitKey } from '../../core/format.ts';
import { decodeHold, digest, encodeHold } from '../../core/locks/calls/hold-name.ts';
import { decode, encodeClaim, itemKey, room } from '../../core/locks/item/layout.ts';
import { parseMessage } from '../../core/locks/sessions/messages.ts';
import { stepsFor } from '../../core/locks/rules/request.ts';
import { draftOf } from '../../core/locks/rules/state.ts';
import { planWrite } from '../../core/locks/item/writes.ts';
import { MAX_MESSAGE_BYTES } from '../../sidecar/limits.ts';

const check = (property) => fc.assert(property, { seed: 7, numRuns: 300 });
const text = fc.string({ unit: fc.constantFrom(...'a#\\"\n./é🔒'), minLength: 1, maxLength: 12 });
const mode = fc.constantFrom('exclusive', 'shared', 'intent-exclusive', 'intent-shared');
const token = fc.integer({ min: 1, max: Number.MAX_SAFE_INTEGER });
const names = fc.record({
  lock: text,
  owner: text,
  id: text,
  member: text,
  session: fc.option(text, { nil: undefined }),
  heldKeys: fc.array(fc.record({ key: text, token, mode }), { minLength: 1 }),
});

it('splits joined keys into the same parts, so no two collide', () => {
  const parts = fc.array(fc.oneof(text, fc.constant('')), { minLength: 1 });
  check(fc.property(parts, (given) => expect(splitKey(joinKey(...given))).toEqual(given)));
});

it('reads a hold back, and refuses it with any character changed', () => {
  check(
    fc.property(names, fc.nat(), (name, position) => {
      const hold = encodeHold(name);
      expect(decodeHold('hold', hold)).toEqual(name);
      const at = position % hold.length;
      const changed = hold.slice(0, at) + (hold[at] === 'A' ? 'B' : 'A') + hold.slice(at + 1);
      expect(() => decodeHold('hold', changed)).toThrow(/^hold ".*" is malformed/);
    }),
  );
});

it('fits the hold of the largest batch into a request', async () => {
  const keys = Array.from({ length: 100 }, (_, at) => `${at}`.padEnd(498, '"') + '/a/b/c/d/e/f/g');
  const steps = stepsFor(new Map(keys.map((key) => [key, 'exclusive'])), { hierarchical: true });
  const heldKeys = steps.map((step) => ({ ...step, token: Number.MAX_SAFE_INTEGER }));
  const hold = encodeHold({ lock: 'tree', owner: 'o', id: 'i', member: 'i', heldKeys });
  expect(heldKeys).toHaveLength(800);
  expect(hold.length).toBeLessThan(MAX_MESSAGE_BYTES / 2);
  expect(decodeHold('hold', hold).heldKeys).toEqual(heldKeys);
});

it('refuses other data as a hold, even under a right checksum', () => {
  check(
    fc.property(fc.json(), (json) => {
      const body = Buffer.from(json).toString('base64url');
      const hold = `h1.${body}.${digest(body).slice(0, 6)}`;
      expect(() => decodeHold('hold', hold)).toThrow(/is malformed/);
    }),
  );
});

it('takes from a datagram only the fields of a known message', () => {
  const type = fc.constantFrom('granted', 'present', 'noted', 'other');
  const field = fc.oneof(text, fc.jsonValue());
  const data = fc.record({ type, pk: field, item: field, from: field, session: field });
  check(
    fc.property(data, (given) => {
      const known = { granted: given.pk, present: given.session, noted: '' }[given.type];
      const message = parseMessage(given);
      expect(message?.type).toBe(typeof known === 'string' ? given.type : undefined);
      expect([message?.item, message?.from]).toEqual([undefined, undefined]);
    }),
  );
});

// What the first release stores. This must open in every later one.
it('opens a key of format 1', () => {
  const state = decode({
    pk: 'lock#orders#order-1',
    sk: '-',
    v: 1,
    base: 100,
    token: 102,
    revision: 5,
    arrivals: 2,
    claims: 2,
    endedAt: 900,
    version: 3,
    value: 'paid',
    writer: 'old',
    unclean: '{"reason":"expired","owner":"x","token":101,"exclusive":true,"afterToken":101}',
    'c:one':
      '["held","exclusive",1000,"try",0,31000,61000,"pod-1",0,0,2,4,0,"batch",3,1,1,0,1]\na\nb',
    'n:one': 102,
    'c:two': '["waiting","shared",1001,"try","beat",0,0,0,500,9000,1,1,7,0,0,0,0,1]\nc',
    'n:two': 2,
    'd:old': 800,
    'd:lost': '{"fate":"lost","at":900,"token":101,"mode":"exclusive"}',
  });
  expect(state).toMatchObject({ token: 102, endedAt: 900, version: 3, value: 'paid' });
  expect(state.unclean).toMatchObject({ owner: 'x', exclusive: true });
  expect([...state.claims.values()]).toEqual([
    {
      id: 'one',
      number: 102,
      owner: 'a\nb',
      stage: 'held',
      mode: 'exclusive',
      since: 1000,
      by: 'try',
      until: 31000,
      cap: 61000,
      pod: 'pod-1',
      permits: 2,
      capacity: 4,
      group: 'batch',
      groupCapacity: 3,
      solo: true,
      bounded: true,
      batch: true,
    },
    {
      id: 'two',
      number: 2,
      owner: 'c',
      stage: 'waiting',
      mode: 'shared',
      since: 1001,
      by: 'try',
      session: 'beat',
      ttlMs: 500,
      maxHoldMs: 9000,
      permits: 1,
      capacity: 1,
      priority: 7,
      provisional: true,
    },
  ]);
  expect(Object.fromEntries(state.tombstones)).toEqual({
    old: { fate: 'released', at: 800 },
    lost: { fate: 'lost', at: 900, token: 101, mode: 'exclusive' },
  });
  const [first] = state.claims.values();
  expect(encodeClaim(first)).toMatch(/^\["held","exclusive",1000,.*,3,1,1,0,1\]\na\nb$/);
});

it.each([1, 128])("keeps the fullest item under DynamoDB's limit, with %i-byte owners", (bytes) => {
  const at = 1_800_000_000_000;
  const now = { earliest: at, latest: at };
  const draft = draftOf(undefined, now);
  const id = (index: number) => `${index}`.padStart(16, 'x');
  const owner = 'o'.repeat(bytes);
  const largest = {
    stage: 'held',
    number: at * 1000,
    owner,
    mode: 'exclusive',
    since: at,
    by: 'b'.repeat(8),
    until: at,
    cap: at,
    pod: 'p'.repeat(63),
    permits: 1e6,
    capacity: 1e6,
    group: 'g'.repeat(32),
    groupCapacity: 1e6,
    solo: true,
    bounded: true,
    batch: true,
  };
  for (let index = 0; room(draft) >= 0; index++)
    draft.claims.set(id(index), { ...largest, id: id(index) });
  for (let index = 0; index < 32; index++) {
    const returned = [0, 1, 2, 3].map(id);
    const loss = {
      fate: 'expired',
      at,
      token: at * 1000,
      mode: 'intent-exclusive',
      by: largest.by,
      returned,
    };
    draft.tombstones.set(id(-index), loss).set(id(-index - 99), { fate: 'released', at });
  }
  const unclean = {
    reason: 'expired',
    owner: '\0'.repeat(128),
    token: at * 1000,
    exclusive: true,
    afterToken: at * 1000,
  };
  Object.assign(draft, { value: 'v'.repeat(4096), version: 1, writer: id(0), unclean });

  const key = itemKey('l'.repeat(253), '#'.repeat(512));
  const { write } = planWrite(key, undefined, draft, { now, definition: LOCK_DEFAULTS }, undefined);
  const size = Object.entries({ ...key, ...write.item }).reduce(
    (sum, [name, value]) => sum + name.length + (typeof value === 'string' ? value.length : 10),
    0,
  );
  expect(draft.claims.size).toBeGreaterThan(1000);
  expect(size).toBeLessThan(409_600);
});
