// The simulator proves nothing if its table differs from the one that the product talks to.
import type { StoreError } from '../../core/errors.ts';
import type { Change, Condition, Path, Value, Write } from '../../core/table.ts';
import { onDemand } from '../rig/capacity.ts';
import { useStore } from '../store/fixture.ts';
import { MemoryTable } from './store/memory-table.ts';
import { Dice } from './world/dice.ts';
import { World } from './world/world.ts';

const { locks: real } = await (await useStore()).createStore();
const dice = new Dice(1);
const key = { pk: 'item', sk: '-' };

const path = () => dice.pick<Path>(['a', 'b', 'c', 'm', ['m', 'x'], ['m', 'y']]);
const scalar = () => dice.pick<Value>([0, 1, -2, 2n ** 60n, 'one', 'two']);
const some = <T>(make: () => T) => Array.from({ length: dice.whole(1, 2) }, make);

function condition(depth = 0): Condition {
  const op = dice.pick([
    'exists',
    'missing',
    '=',
    '<',
    '<=',
    '>',
    '>=',
    'all',
    'any',
    'not',
  ] as const);
  if (op === 'exists' || op === 'missing') return { op, path: path() };
  if (op !== 'all' && op !== 'any' && op !== 'not') return { op, path: path(), value: scalar() };
  if (depth > 1) return condition(depth);
  if (op === 'not') return { op, of: condition(depth + 1) };
  return { op, of: some(() => condition(depth + 1)) };
}

function change(): Change {
  // Never the whole of `m`: the embedded store would not copy it, but share it.
  const from = dice.pick<Path>(['a', 'b', 'c', ['m', 'x']]);
  return dice.pick<Change>([
    { op: 'set', path: path(), value: dice.chance(0.3) ? { x: 1 } : scalar() },
    { op: 'remove', path: path() },
    { op: 'derive', path: path(), from, otherwise: 5, plus: dice.pick([undefined, 1, -3n]) },
  ]);
}

function write(): Write {
  const when = dice.chance(0.6) ? condition() : undefined;
  if (dice.chance(0.05)) return { op: 'delete', key, when };
  if (dice.chance(0.2)) return { op: 'put', key, when, item: { a: 1, b: scalar(), m: { y: 2 } } };
  return { op: 'update', key, when, changes: some(change) };
}

test('random writes have the same outcomes here as through the SDK', async () => {
  const table = new MemoryTable(new World(1), 'locks');
  const outcomes = new Set();
  for (let sent = 0; sent < 300; sent++) {
    const request = write();
    const fault = (error: StoreError) => ({ applied: error.fault });
    const expected = await real.write(request).catch(fault);
    const actual = await Promise.try(() => table.write(request)).catch(fault);
    expect({ request, ...actual }).toEqual({ request, ...expected });
    outcomes.add(expected.applied);
  }
  expect(outcomes).toEqual(new Set([true, false, 'rejected']));
});

test('what DynamoDB refuses of a transaction or an item changes nothing', () => {
  const table = new MemoryTable(new World(1), 'locks');
  const put = (pk: string, text = ''): Write => ({
    op: 'put',
    key: { pk, sk: '-' },
    item: { text },
  });
  const many = Array.from({ length: 101 }, (_, n) => put(`${n}`));
  expect(() => table.transact(many)).toThrow('101 actions');
  expect(() => table.transact([put('a'), put('a')])).toThrow('two actions on one item');
  expect(() => table.transact([put('a'), put('b', 'x'.repeat(410_000))])).toThrow('400 KB');
  expect(table.items.size).toBe(0);
});

test('a throttled write is told why, and a throttled transaction is not', () => {
  const table = new MemoryTable(new World(1), 'locks', onDemand());
  table.meter!.crowded = () => true;
  const put: Write = { op: 'put', key, item: {} };
  const throttle = (throttledBy?: string) =>
    expect.objectContaining({ fault: 'throttled', throttledBy });
  expect(() => table.write(put)).toThrow(throttle('partition'));
  expect(() => table.transact([put])).toThrow(throttle(undefined));
});
