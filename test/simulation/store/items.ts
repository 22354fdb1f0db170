// DynamoDB's rules for one item: what a condition means, what an update does, what is refused.
import { StoreError } from '../../../core/errors.ts';
import type { Change, Condition, Item, Path, Value } from '../../../core/table.ts';

export const refuse = (why: string): StoreError => new StoreError('rejected', why);

const stepsOf = (path: Path): readonly string[] => (typeof path === 'string' ? [path] : path);

const isMap = (value: Value | undefined): value is Item =>
  typeof value === 'object' && !Array.isArray(value);

const isNumber = (value: Value | undefined): value is number | bigint =>
  typeof value === 'number' || typeof value === 'bigint';

function read(item: Item | undefined, path: Path): Value | undefined {
  let value: Value | undefined = item;
  for (const step of stepsOf(path)) {
    value = isMap(value) && Object.hasOwn(value, step) ? value[step] : undefined;
  }
  return value;
}

export function same(a: Value | undefined, b: Value | undefined): boolean {
  if (a === b) return true;
  if (typeof a !== 'object' || typeof b !== 'object' || isMap(a) !== isMap(b)) return false;
  const names = Object.keys(a);
  return (
    names.length === Object.keys(b).length &&
    names.every((name) => same((a as Item)[name], (b as Item)[name]))
  );
}

export function holds(condition: Condition, item: Item | undefined): boolean {
  switch (condition.op) {
    case 'all':
      return condition.of.every((part) => holds(part, item));
    case 'any':
      return condition.of.some((part) => holds(part, item));
    case 'not':
      return !holds(condition.of, item);
    case 'exists':
      return read(item, condition.path) !== undefined;
    case 'missing':
      return read(item, condition.path) === undefined;
    case '=':
      return same(read(item, condition.path), stored(condition.value));
    default: {
      const [a, b] = [read(item, condition.path), stored(condition.value)];
      const comparable =
        (isNumber(a) && isNumber(b)) || (typeof a === 'string' && typeof b === 'string');
      if (!comparable) return false;
      if (a < b) return condition.op.startsWith('<');
      return a > b ? condition.op.startsWith('>') : condition.op.endsWith('=');
    }
  }
}

/** A copy as it would be read back. A map's order is not kept: this one turns it round. */
export function stored(value: Value): Value {
  if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  if (typeof value === 'number' && !(Math.abs(value) <= Number.MAX_SAFE_INTEGER)) {
    throw refuse(`the SDK cannot send the number ${value}`);
  }
  if (typeof value !== 'object') return value;
  if (!isMap(value)) return value.map(stored);
  const copy: Record<string, Value> = {};
  for (const name of Object.keys(value).reverse()) {
    if (value[name] !== undefined) copy[name] = stored(value[name]);
  }
  return copy;
}

/** The refusals that come before the condition is looked at. */
export function checkChanges(changes: readonly Change[]): void {
  const paths = changes.map((change) => stepsOf(change.path));
  let operators = 0;
  for (const [index, change] of changes.entries()) {
    const path = paths[index]!;
    if (path[0] === 'pk' || path[0] === 'sk') throw refuse('an update changes the key');
    if (path.includes('')) throw refuse('an attribute name is empty');
    for (const other of paths.slice(0, index)) {
      if (path.every((step, at) => at >= other.length || step === other[at])) {
        throw refuse(`the paths ${other.join('.')} and ${path.join('.')} overlap`);
      }
    }
    if (change.op === 'derive') operators += change.plus === undefined ? 1 : 2;
  }
  if (operators > 300) throw refuse(`an update has ${operators} operators`);
}

export function updated(old: Item, changes: readonly Change[]): Item {
  const item = { ...old };
  for (const change of changes) assign(item, stepsOf(change.path), valueOf(change, old));
  return item;
}

function valueOf(change: Change, old: Item): Value | undefined {
  if (change.op === 'remove') return undefined;
  if (change.op === 'set') return stored(change.value);
  const [base, plus] = [read(old, change.from) ?? stored(change.otherwise), change.plus];
  if (plus === undefined) return base;
  if (!isNumber(base)) throw refuse('an update adds to something that is not a number');
  const fractional = [base, plus].some((part) => !Number.isInteger(Number(part)));
  return fractional ? Number(base) + Number(plus) : stored(BigInt(base) + BigInt(plus));
}

/** Copies the maps on the way down, which earlier readers still have. */
function assign(
  map: Record<string, Value | undefined>,
  [name = '', ...rest]: readonly string[],
  value: Value | undefined,
): void {
  if (rest.length > 0) {
    const child = read(map, name);
    if (!isMap(child)) throw refuse(`an update goes through ${name}, which is not a map`);
    assign((map[name] = { ...child }), rest, value);
  } else if (value === undefined) delete map[name];
  else map[name] = value;
}

/** Close enough for the ASCII that the callers here use. */
export function sizeOf(value: Value | undefined): number {
  if (typeof value === 'string') return value.length;
  if (value === undefined) return 0;
  if (typeof value !== 'object') return isNumber(value) ? 1 + Math.ceil(`${value}`.length / 2) : 1;
  const named = isMap(value);
  let bytes = 3;
  for (const name in value) bytes += 1 + (named ? name.length : 0) + sizeOf((value as Item)[name]);
  return bytes;
}

const billed = new WeakMap<Item, number>();

/** A whole item has none of a map's overhead. Stored items never change, so it is kept. */
export function billedBytes(item: Item | undefined): number {
  if (!item) return 0;
  const bytes = billed.get(item) ?? sizeOf(item) - 3 - Object.keys(item).length;
  billed.set(item, bytes);
  return bytes;
}
