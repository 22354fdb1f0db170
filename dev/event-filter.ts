// The filter patterns of a Lambda event source mapping.
import { isObject } from './wire.ts';

type Test = (value: unknown) => boolean;

const MAX_FILTERS = 5;

/** An event passes when any one of the JSON patterns matches it, or when there are none. */
export function compileFilters(patterns: readonly string[]): Test {
  if (patterns.length > MAX_FILTERS)
    throw new Error(`a mapping takes up to ${MAX_FILTERS} filters`);
  const tests = patterns.map((pattern) => compile(JSON.parse(pattern)));
  return (event) => tests.length === 0 || tests.some((test) => test(event));
}

function compile(pattern: unknown): Test {
  if (Array.isArray(pattern)) {
    const rules = pattern.map(compileRule);
    return (value) => rules.some((rule) => rule(value));
  }
  if (!isObject(pattern)) throw unsupported(pattern);
  const fields = Object.entries(pattern).map(([name, inner]) => [name, compile(inner)] as const);
  return (value) =>
    fields.every(([name, test]) =>
      test(isObject(value) && Object.hasOwn(value, name) ? value[name] : undefined),
    );
}

function compileRule(rule: unknown): Test {
  if (!isObject(rule)) return (value) => value === rule;
  const { exists, prefix, 'anything-but': excluded } = rule;
  // As in Lambda, only a leaf exists: `NewImage.state.S` does, and `NewImage.state` does not.
  const isLeaf: Test = (value) => value !== undefined && !isObject(value);
  if (typeof exists === 'boolean') return (value) => isLeaf(value) === exists;
  if (typeof prefix === 'string')
    return (value) => typeof value === 'string' && value.startsWith(prefix);
  if (excluded === undefined) throw unsupported(rule);
  const isExcluded = compile([excluded].flat());
  return (value) => isLeaf(value) && !isExcluded(value);
}

function unsupported(part: unknown): Error {
  return new Error(`the stream runner does not understand the filter ${JSON.stringify(part)}`);
}
