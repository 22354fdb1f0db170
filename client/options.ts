// Types do not reach plain JavaScript, where a misspelt option would silently get its default.
import { quote } from './quote.ts';
import type { CallOptions } from './types.ts';
import { invalid } from './wire.ts';

/** Names from other libraries, and ours for the same thing. */
const SYNONYMS = new Map([
  ['timeout', 'waitMs'],
  ['timeoutms', 'waitMs'],
  ['lease', 'ttlMs'],
  ['duration', 'ttlMs'],
  ['expiry', 'ttlMs'],
  ['shared', 'mode'],
  ['count', 'amount'],
  ['abortsignal', 'signal'],
  ['host', 'address'],
  ['port', 'address'],
  ['url', 'address'],
]);

/** An app that passes its own data as options must not fill its log or its memory. */
const MAX_WARNINGS = 100;

const warned = new Set<string>();

/** Throws unless `options` is an object, and warns of each name that `call` does not know. */
export function checkOptions<Options extends object>(
  call: string,
  options: Options,
  known: readonly (keyof Options & string)[],
): Options {
  const isObject = typeof options === 'object' && options !== null && !Array.isArray(options);
  if (!isObject || isSignal(options) || 'then' in options) {
    throw invalid(`the options argument of ${call}`, options, `an object with ${known.join(', ')}`);
  }
  const { signal } = options as CallOptions;
  if (signal && !isSignal(signal)) {
    throw invalid('signal', signal, "an AbortSignal, such as an AbortController's signal");
  }
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || (known as readonly string[]).includes(name)) continue;
    warnOnce(
      'TALLYLOCK_UNKNOWN_OPTION',
      `${call} ignores the option ${quote(name)}; ${advice(name, known)}`,
    );
  }
  return options;
}

/** For a call whose only option is `signal`. */
export function signalOf(call: string, options: CallOptions): AbortSignal | undefined {
  return checkOptions(call, options, ['signal']).signal;
}

export function warnOnce(code: string, message: string): void {
  if (warned.has(message) || warned.size >= MAX_WARNINGS) return;
  warned.add(message);
  process.emitWarning(message, { type: 'TallylockWarning', code });
}

/** By its shape, since a test's DOM or a polyfill may have made it. */
function isSignal(value: object): boolean {
  return typeof (value as Partial<AbortSignal>).addEventListener === 'function';
}

function advice(name: string, known: readonly string[]): string {
  const plain = name.toLowerCase().replaceAll(/[_-]/g, '');
  const meant = known.find(
    (option) => option === SYNONYMS.get(plain) || isNear(plain, option.toLowerCase()),
  );
  if (meant) return `did you mean ${meant}?`;
  if (plain.startsWith('ttl') && known.includes('waitMs')) {
    return 'this hold lasts until it is released. For a timed one, give ttlMs to locks.acquire';
  }
  return `it takes ${known.join(', ')}`;
}

/** The same but for a unit, or for a slip of up to two letters in one place. */
function isNear(given: string, option: string): boolean {
  if (option.endsWith('ms') && given.startsWith(option.slice(0, -2))) return true;
  let start = 0;
  while (start < given.length && given[start] === option[start]) start++;
  const shorter = Math.min(given.length, option.length);
  let end = 0;
  while (end < shorter - start && given.at(-1 - end) === option.at(-1 - end)) end++;
  return start + end >= Math.max(3, Math.max(given.length, option.length) - 2);
}
