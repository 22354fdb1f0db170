// Who is asking: the owner that async context carries, or else the active trace.
//
// A timer or a pooled connection keeps the context in which it was made. Were it to keep the owner
// as well, unrelated tasks would re-enter each other's locks. So a scope ends with its work.
import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import type { Span } from '@opentelemetry/api';
import { invalid, text } from '../wire.ts';
import type { Hold } from '../locks/hold-types.ts';
import { activeSpan, hasEnded, inNewTrace, traceparentOf } from './tracing.ts';

export interface ScopeFields {
  readonly owner: string;
  readonly hold?: Hold;
  /** The id of the hold under which another service made the request. */
  readonly enclosing?: string;
  /** It serves a request, whose headers alone say which hold is around it. */
  readonly served?: boolean;
  /** The header that the owner came in with. */
  readonly traceparent?: string;
}

interface Scope extends ScopeFields {
  /** The span that was active on entry. */
  readonly span: Span | undefined;
  /** That span's trace. Under any other, the scope does not apply. */
  readonly traceId: string | undefined;
  readonly parent: Scope | undefined;
  ended: boolean;
}

// An app may load both the ESM and the CommonJS build, and they must agree on the owner.
const shared = globalThis as { [key: symbol]: AsyncLocalStorage<Scope> | undefined };
const scopes = (shared[Symbol.for('tallylock.owner.v1')] ??= new AsyncLocalStorage<Scope>());

/** The owner that a call made here would use. Without one, each call gets its own. */
export function currentOwner(): string | undefined {
  const { scope, span } = surroundings();
  return scope?.owner ?? span?.spanContext().traceId;
}

/** The hold of the innermost `withLock`, decorated method or `hold.run`. */
export function currentHold(): Hold | undefined {
  return surroundings().scope?.hold;
}

/** Runs `work` as this owner, until the promise that it returns has settled. */
export function withOwner<T>(owner: string, work: () => T): T {
  if (text('owner', owner) === '') throw invalid('owner', owner, 'a string that is not empty');
  return enter({ owner, enclosing: enclosingFor(owner) }, work);
}

/** `activate` makes the hold's own span the active one, where it has one. */
export function withHold<T>(hold: Hold, work: () => T, activate?: <R>(work: () => R) => R): T {
  const { scope, span } = surroundings();
  const { owner } = hold;
  const fields = {
    owner,
    hold,
    enclosing: enclosingFor(owner, scope),
    traceparent: scope?.traceparent,
  };
  const run = (): T => enter(fields, work, undefined, scope);
  if (activate) return activate(run);
  return span ? run() : inNewTrace(owner, run);
}

function enclosingFor(owner: string, scope = surroundings().scope): string | undefined {
  return scope?.owner === owner ? scope.enclosing : undefined;
}

/** The holds under which the scope's owner is at work, from the inside out. */
export function holdsAround(innermost: Scope | undefined): Hold[] {
  const holds: Hold[] = [];
  for (let scope = innermost; scope && scope.owner === innermost?.owner; scope = scope.parent) {
    if (scope.hold && !scope.hold.released && !scope.ended) holds.push(scope.hold);
    if (scope.served) break;
  }
  return holds;
}

export function currentTraceparent(): string | undefined {
  const { scope, span } = surroundings();
  return span ? traceparentOf(span.spanContext()) : scope?.traceparent;
}

/** Shaped like a trace id, so that it can travel in a `traceparent`. */
export function freshOwner(): string {
  return randomUUID().replaceAll('-', '');
}

/**
 * The scope ends when `work` throws or its promise settles. Work that returns anything else, as a
 * middleware's `next` does, may go on in callbacks: `whenOver` is then asked to say when it ends.
 */
export function enter<T>(
  fields: ScopeFields,
  work: () => T,
  whenOver?: (end: () => void) => void,
  parent = surroundings().scope,
): T {
  const span = activeSpan();
  const traceId = span?.spanContext().traceId;
  const scope: Scope = { ...fields, span, traceId, parent, ended: false };
  const end = (): void => void (scope.ended = true);
  try {
    const result = scopes.run(scope, work);
    if (isPromise(result)) return scopes.run(scope, () => result.finally(end)) as T;
    whenOver?.(end);
    return result;
  } catch (error) {
    end();
    throw error;
  }
}

/** The scope and the span that are active here, as far as their work is not known to be over. */
export function surroundings(): { readonly scope?: Scope; readonly span?: Span } {
  const active = activeSpan();
  const traceId = active?.spanContext().traceId;
  const span = active && !hasEnded(active) ? active : undefined;
  let scope = scopes.getStore();
  if (!scope || (active && traceId !== scope.traceId)) return { span };
  while (scope.ended || scope.hold?.released) {
    // What is left over from one owner's work is not handed to another owner either.
    if (scope.parent?.owner !== scope.owner) {
      return scope.owner === traceId && scope.span?.isRecording() ? { span } : {};
    }
    scope = scope.parent;
  }
  return { scope, span };
}

function isPromise(value: unknown): value is Promise<unknown> {
  const { then, finally: always } = (value ?? {}) as Partial<Promise<unknown>>;
  return typeof then === 'function' && typeof always === 'function';
}
