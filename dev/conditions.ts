// dynalite's parser takes four times as long for each level of parentheses, which comes to a
// quarter of a second at seven. So AND, OR and NOT are read here, and it gets only the comparisons.
import { evaluator, type Expression, type Operand } from './dynalite.ts';
import { sameValue } from './values.ts';
import { invalid, type WireItem, type WireValue } from './wire.ts';

/** A number stands for the comparison at that position. */
type Logic = number | { readonly op: 'AND' | 'OR' | 'NOT'; readonly of: readonly Logic[] };

export interface SplitCondition {
  /** Every comparison, joined by AND: something that dynalite validates and parses quickly. */
  readonly flat: string;
  holds(parsedFlat: Expression, item: WireItem): boolean;
}

export function splitCondition(source: string): SplitCondition {
  const tokens = source.match(/[#:]?\w+|<>|<=|>=|\S/g) ?? [];
  const comparisons: string[] = [];
  let at = 0;
  const peek = (): string | undefined => tokens[at]?.toUpperCase();
  const take = (token: string): boolean => peek() === token && ++at > 0;
  const refuse = (problem = `Syntax error; token: "${tokens[at] ?? '<EOF>'}"`): never => {
    throw invalid(`Invalid ConditionExpression: ${problem}`);
  };

  function chain(op: 'AND' | 'OR'): Logic {
    const of: Logic[] = [];
    do of.push(op === 'OR' ? chain('AND') : term());
    while (take(op));
    return { op, of };
  }

  function term(): Logic {
    if (take('NOT')) return { op: 'NOT', of: [term()] };
    const end = peek() === '(' ? closing(tokens, at) : undefined;
    // In `(a) = :b` the parentheses belong to an operand.
    if (end === undefined || !/^(AND|OR|\)|)$/i.test(tokens[end + 1] ?? '')) return comparison();
    at++;
    if (peek() === '(' && closing(tokens, at) === end - 1) {
      refuse('The expression has redundant parentheses;');
    }
    const inner = chain('OR');
    return take(')') ? inner : refuse();
  }

  function comparison(): Logic {
    const start = at;
    for (let between = false, token = peek(); token !== undefined; at++, token = peek()) {
      if (token === '(') at = closing(tokens, at) ?? refuse();
      else if (token === 'BETWEEN' || (token === 'AND' && between)) between = !between;
      else if (token === 'AND' || token === 'OR' || token === ')') break;
    }
    if (at === start) refuse();
    return comparisons.push(tokens.slice(start, at).join(' ')) - 1;
  }

  const logic = chain('OR');
  if (at < tokens.length) refuse();
  return {
    flat: comparisons.join(' AND '),
    holds: (parsedFlat, item) => judge(logic, conjuncts(parsedFlat), item),
  };
}

function closing(tokens: readonly string[], open: number): number | undefined {
  for (let at = open, depth = 0; at < tokens.length; at++) {
    if (tokens[at] === '(') depth++;
    else if (tokens[at] === ')' && --depth === 0) return at;
  }
  return undefined;
}

function conjuncts(parsed: Expression): Expression[] {
  return parsed.type === 'and' ? (parsed.args as Expression[]).flatMap(conjuncts) : [parsed];
}

function judge(logic: Logic, comparisons: readonly Expression[], item: WireItem): boolean {
  if (typeof logic === 'number') return compare(comparisons[logic] as Expression, item);
  const part = (inner: Logic): boolean => judge(inner, comparisons, item);
  if (logic.op === 'OR') return logic.of.some(part);
  return logic.of.every(part) === (logic.op === 'AND');
}

/** dynalite compares maps and lists by reference, so their equality is judged here too. */
function compare(comparison: Expression, item: WireItem): boolean {
  const { type, args } = comparison;
  if (type === '=' || type === '<>') {
    const [a, b] = args.map((operand: Operand) =>
      Array.isArray(operand) ? evaluator.mapPath(operand, item) : (operand as WireValue),
    );
    if (a && b && (a.M ?? a.L)) return sameValue(a, b) === (type === '=');
  }
  return evaluator.matchesExprFilter(item, comparison);
}
