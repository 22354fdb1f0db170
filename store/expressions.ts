// Conditions and changes as DynamoDB expressions. Every name and value is a placeholder, so
// users' text never becomes syntax. Placeholders are short and reused, because an expression
// is limited to 4 KB.
import type { Change, Condition, Path, Value } from '../core/table.ts';
import { toAttribute, type Attributes } from './attributes.ts';

export interface Placeholders {
  ExpressionAttributeNames?: Record<string, string>;
  ExpressionAttributeValues?: Attributes;
}

/** Renders the expressions of one request, which share their placeholders. */
export class Expressions {
  readonly #names = new Map<string, string>();
  readonly #values = new Map<Value, string>();

  condition(condition: Condition): string {
    return this.#clause(condition, false);
  }

  beginsWith(path: Path, prefix: string): string {
    return `begins_with(${this.#path(path)},${this.#value(prefix)})`;
  }

  update(changes: readonly Change[]): string | undefined {
    const sets: string[] = [];
    const removes: string[] = [];
    for (const change of changes) {
      const path = this.#path(change.path);
      if (change.op === 'remove') removes.push(path);
      else if (change.op === 'set') sets.push(`${path}=${this.#value(change.value)}`);
      else {
        const start = `if_not_exists(${this.#path(change.from)},${this.#value(change.otherwise)})`;
        const plus = change.plus === undefined ? '' : `+${this.#value(change.plus)}`;
        sets.push(`${path}=${start}${plus}`);
      }
    }
    const sections = [];
    if (sets.length > 0) sections.push(`SET ${sets.join(',')}`);
    if (removes.length > 0) sections.push(`REMOVE ${removes.join(',')}`);
    return sections.join(' ') || undefined;
  }

  #path(path: Path): string {
    if (typeof path === 'string') return placeholder(this.#names, '#', path);
    return path.map((step) => placeholder(this.#names, '#', step)).join('.');
  }

  #value(value: Value): string {
    return placeholder(this.#values, ':', value);
  }

  /** Call last. DynamoDB refuses an empty map of placeholders. */
  placeholders(): Placeholders {
    return {
      ExpressionAttributeNames: inverted(this.#names, String),
      ExpressionAttributeValues: inverted(this.#values, toAttribute),
    };
  }

  // DynamoDB refuses doubled parentheses, so only a group inside another group gets a pair.
  #clause(condition: Condition, inGroup: boolean): string {
    switch (condition.op) {
      case 'exists':
        return `attribute_exists(${this.#path(condition.path)})`;
      case 'missing':
        return `attribute_not_exists(${this.#path(condition.path)})`;
      case 'not':
        return `NOT (${this.#clause(condition.of, false)})`;
      case 'all':
      case 'any': {
        const [first, second] = condition.of;
        if (first && !second) return this.#clause(first, inGroup);
        const text = (first ? condition.of : OPPOSITES)
          .map((part) => this.#clause(part, true))
          .join((condition.op === 'all') === Boolean(first) ? ' AND ' : ' OR ');
        return inGroup ? `(${text})` : text;
      }
      default:
        return `${this.#path(condition.path)}${condition.op}${this.#value(condition.value)}`;
    }
  }
}

/** Expressions have no constants: one of these always holds, and both never do. */
const OPPOSITES: readonly Condition[] = [
  { op: 'exists', path: 'pk' },
  { op: 'missing', path: 'pk' },
];

function placeholder<T>(known: Map<T, string>, sign: string, meaning: T): string {
  let text = known.get(meaning);
  if (text === undefined) known.set(meaning, (text = sign + known.size.toString(36)));
  return text;
}

function inverted<T, Sent>(
  known: Map<T, string>,
  convert: (meaning: T) => Sent,
): Record<string, Sent> | undefined {
  if (known.size === 0) return undefined;
  const record: Record<string, Sent> = {};
  for (const [meaning, text] of known) record[text] = convert(meaning);
  return record;
}
