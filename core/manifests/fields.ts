// The kinds of field that manifests are made of. Each states its rule twice, side by side: in
// code for `tallylock apply`, and as schema metadata for the CRDs, where the API server runs it.
import { z } from 'zod';
import {
  DURATION,
  DURATION_RULE,
  durationMs,
  durationText,
  MAX_DURATION_LENGTH,
} from './durations.ts';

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

export function duration(minMs: number, maxMs: number, { orZero = false } = {}): z.ZodString {
  const [min, max] = [durationText(minMs), durationText(maxMs)];
  const message = `must be ${orZero ? '0s, or ' : ''}from ${min} to ${max}`;
  const range = `duration(self) >= duration('${min}') && duration(self) <= duration('${max}')`;
  const rule = orZero ? `duration(self) == duration('0s') || ${range}` : range;
  const form = { error: DURATION_RULE, abort: true };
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
    .preprocess((input) => (isMapping(input) ? new Map(entriesWithValues(input)) : input), map)
    .meta({
      type: 'object',
      maxProperties: maxEntries,
      additionalProperties,
      ...cel(...keyRules.map(({ rule, message }) => ({ rule, message }))),
    });
}

function entriesWithValues(mapping: Record<string, unknown>): [string, unknown][] {
  return Object.entries(mapping).filter(([, value]) => value !== undefined);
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
