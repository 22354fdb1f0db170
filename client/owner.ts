// Who is asking: the active trace, or the owner that async context carries.
import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import { isSpanContextValid, trace, type SpanContext } from '@opentelemetry/api';
import { invalid, text } from './wire.ts';

/** As much of a hold as its scope needs. */
export interface ScopedHold {
  readonly owner: string;
  readonly released: boolean;
}

interface Scope {
  readonly owner: string;
  readonly hold?: ScopedHold;
  /** The header that the owner came in with. */
  readonly traceparent?: string;
  /** The trace that was active on entry. Under any other, the scope does not apply. */
  readonly traceId: string | undefined;
  readonly parent: Scope | undefined;
}

/** Node's `request.headers`, fetch's `Headers`, or a message's attributes. */
export type HeaderSource =
  | { get(name: string): string | null | undefined }
  | Readonly<Record<string, string | readonly string[] | undefined>>;

/** Carries an owner that is not the trace's id. */
const OWNER_HEADER = 'tallylock-owner';

const TRACE_ID = /^(?!0{32})[\da-f]{32}$/;
const TRACEPARENT =
  /^(?:00(?!.{54})|(?!00|ff)[\da-f]{2})-(?!0{32})([\da-f]{32})-(?!0{16})[\da-f]{16}-[\da-f]{2}(?:-.*)?$/;

// An app may load both the ESM and the CommonJS build, and they must agree on the owner.
const shared = globalThis as { [key: symbol]: AsyncLocalStorage<Scope> | undefined };
const scopes = (shared[Symbol.for('tallylock.owner.v1')] ??= new AsyncLocalStorage<Scope>());

/** The owner that a call made here would use. Without one, each call gets its own. */
export function currentOwner(): string | undefined {
  return currentScope()?.owner ?? activeSpan()?.traceId;
}

export function scopedHold(): ScopedHold | undefined {
  return currentScope()?.hold;
}

/** Runs `work`, and everything that it starts, as this owner. */
export function withOwner<T>(owner: string, work: () => T): T {
  if (text('owner', owner) === '') throw invalid('owner', owner, 'a string that is not empty');
  return enter({ owner }, work);
}

/** Runs `work` as the owner that a request's headers name, or as a fresh one. */
export function withOwnerFrom<T>(headers: HeaderSource, work: () => T): T {
  const header = readHeader(headers, 'traceparent');
  const traceId = TRACEPARENT.exec(header)?.[1];
  const named = decode(readHeader(headers, OWNER_HEADER));
  const owner = named || (traceId ?? activeSpan()?.traceId ?? freshOwner());
  return enter({ owner, traceparent: traceId && header }, work);
}

/** The headers that make the next service the same owner. Empty when there is no owner. */
export function ownerHeaders(): Record<string, string> {
  const owner = currentOwner();
  if (owner === undefined) return {};
  const traceparent =
    currentTraceparent() ??
    (TRACE_ID.test(owner) ? `00-${owner}-${freshOwner().slice(0, 16)}-00` : undefined);
  return {
    ...(traceparent && { traceparent }),
    ...(traceparent?.slice(3, 35) !== owner && { [OWNER_HEADER]: encodeURIComponent(owner) }),
  };
}

export function currentTraceparent(): string | undefined {
  const span = activeSpan();
  if (!span) return currentScope()?.traceparent;
  return `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, '0')}`;
}

/** Shaped like a trace id, so that it can travel in a `traceparent`. */
export function freshOwner(): string {
  return randomUUID().replaceAll('-', '');
}

export function withHold<T>(hold: ScopedHold, work: () => T): T {
  return enter({ owner: hold.owner, hold, traceparent: currentScope()?.traceparent }, work);
}

function enter<T>(fields: Omit<Scope, 'traceId' | 'parent'>, work: () => T): T {
  return scopes.run({ ...fields, traceId: activeSpan()?.traceId, parent: currentScope() }, work);
}

function currentScope(): Scope | undefined {
  let scope = scopes.getStore();
  // A timer or a pooled connection keeps the context of the hold under which it was made. Were
  // it to keep the owner as well, unrelated tasks would re-enter each other's locks.
  while (scope?.hold?.released) scope = scope.parent;
  if (!scope) return undefined;
  const traceId = activeSpan()?.traceId;
  return traceId === undefined || traceId === scope.traceId ? scope : undefined;
}

function activeSpan(): SpanContext | undefined {
  const span = trace.getActiveSpan()?.spanContext();
  return span && isSpanContextValid(span) ? span : undefined;
}

function readHeader(headers: HeaderSource, name: string): string {
  const value =
    typeof headers.get === 'function'
      ? headers.get(name)
      : Object.entries(headers).find(([key]) => key.toLowerCase() === name)?.[1];
  return String(value ?? '').trim();
}

/** A malformed header is ignored, as W3C asks of `traceparent`. */
function decode(header: string): string {
  try {
    return decodeURIComponent(header);
  } catch {
    return '';
  }
}
