// The kinds of field that manifests are made of. Each states its rule twice, side by side: in
// code for `tallylock apply`, and as schema metadata for the CRDs, where the API server runs it.
import { z } from 'zod';

export interface CelRule {
  readonly rule: string;
  readonly message: string;
  readonly fieldPath?: string;
}

function cel(...rules: CelRule[]): { 'x-kubernetes-validations': CelRule[] } {
  return { 'x-kubernetes-validations': rules };
}

export const IMMUTABLE = cel({ rule: 'self == oldSelf', message: 'cannot be changed' });

/** A rule across the fields of one object, reported on the field named. */
export interface Combination<T> {
  readonly field: keyof T & string;
  readonly message: string;
  readonly holds: (self: T) => boolean;
  readonly rule: string;
}

export function withRules<Schema extends z.ZodObject>(
  schema: Schema,
  combinations: readonly Combination<z.output<Schema>>[],
  ...onUpdate: CelRule[]
): Schema {
  const rules = combinations.map(({ rule, message, field }) => ({
    rule,
    message,
    fieldPath: `.${field}`,
  }));
  return schema
    .check(({ value, issues }) => {
      if (issues.length > 0) return;
      for (const { field, message, holds } of combinations) {
        if (!holds(value)) issues.push({ code: 'custom', input: value, path: [field], message });
      }
    })
    .meta(cel(...rules, ...onUpdate));
}

// The part of Go's syntax, which CEL reads, that always gives whole milliseconds.
const DURATION = /^([0-9]{1,9}ms|[0-9]{1,9}(\.[0-9]{1,3})?[hms])+$/;
const MAX_DURATION_LENGTH = 32;
const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

export function durationMs(text: string): number {
  let total = 0;
  for (const [, count, unit = ''] of text.matchAll(/([0-9.]+)(ms|[hms])/g)) {
    total += Math.round(Number(count) * (UNIT_MS[unit] ?? NaN));
  }
  return total;
}

export function durationText(ms: number): string {
  const unit = ['h', 'm', 's'].find((name) => ms >= 1 && ms % (UNIT_MS[name] ?? NaN) === 0);
  return unit ? `${ms / (UNIT_MS[unit] ?? NaN)}${unit}` : `${ms}${ms === 0 ? 's' : 'ms'}`;
}

export function duration(minMs: number, maxMs: number, { orZero = false } = {}): z.ZodString {
  const [min, max] = [durationText(minMs), durationText(maxMs)];
  const message = `must be ${orZero ? '0s, or ' : ''}from ${min} to ${max}`;
  const range = `duration(self) >= duration('${min}') && duration(self) <= duration('${max}')`;
  const rule = orZero ? `duration(self) == duration('0s') || ${range}` : range;
  const form = { error: 'must be a duration in ms, s, m or h, such as 30s or 1h30m', abort: true };
  return z
    .string(form.error)
    .max(MAX_DURATION_LENGTH, form)
    .regex(DURATION, form)
    .refine((text) => {
      const ms = durationMs(text);
      return (ms >= minMs && ms <= maxMs) || (orZero && ms === 0);
    }, message)
    .meta(cel({ rule, message }));
}

export function wholeNumber(min: number, max: number): z.ZodInt {
  const error = `must be a whole number from ${min} to ${max}`;
  return z.int({ error, abort: true }).min(min, error).max(max, error).meta({ format: 'int64' });
}

export function flag(): z.ZodBoolean {
  return z.boolean('must be true or false');
}

export function oneOf<const Values extends readonly [string, ...string[]]>(
  ...values: Values
): z.ZodType<Values[number], Values[number]> {
  return z.enum(values, `must be one of ${values.join(', ')}`);
}

export function text(pattern: RegExp, maxLength: number, rule: string): z.ZodString {
  return z
    .string('must be text; put it in quotes')
    .max(maxLength, `must have at most ${maxLength} characters`)
    .regex(pattern, rule);
}

export interface KeyRule {
  readonly message: string;
  readonly holds: (keys: string[]) => boolean;
  readonly rule: string;
}

export function keyBytes(maxBytes: number): KeyRule {
  return {
    message: `every key must have 1 to ${maxBytes} bytes`,
    holds: (keys) => keys.every((key) => key !== '' && Buffer.byteLength(key) <= maxBytes),
    rule: `self.all(k, k != '' && size(bytes(k)) <= ${maxBytes})`,
  };
}

/** Gives a Map, because a key is users' text, and `z.record` drops the key `__proto__`. */
export function mapOf<T>(
  value: z.ZodType<T>,
  maxEntries: number,
  ...keyRules: KeyRule[]
): z.ZodType<ReadonlyMap<string, T>> {
  const map = z
    .map(z.string(), value, 'must be a map of keys to values')
    .max(maxEntries, `must have at most ${maxEntries} keys`)
    .check(({ value: entries, issues }) => {
      for (const { holds, message } of keyRules) {
        if (!holds([...entries.keys()])) issues.push({ code: 'custom', input: entries, message });
      }
    });
  const { $schema: _, ...additionalProperties } = z.toJSONSchema(value);
  return z
    .preprocess((input) => (isMapping(input) ? new Map(Object.entries(input)) : input), map)
    .meta({
      type: 'object',
      maxProperties: maxEntries,
      additionalProperties,
      ...cel(...keyRules.map(({ rule, message }) => ({ rule, message }))),
    });
}

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** An object that refuses unknown fields, and says which ones it has. */
export function fields<Shape extends z.ZodRawShape>(
  shape: Shape,
): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `unknown field (known: ${Object.keys(shape).join(', ')})`
        : 'must be a map of fields',
  });
}
