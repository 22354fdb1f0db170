// From a definition back to the spec that gives it. A sidecar loads this, so it needs no zod.
import type { Definition } from '../definitions/types.ts';
import { durationText } from './durations.ts';

/** With its defaults filled in, in the words of a manifest. */
export function specOf({ kind: _kind, name: _name, ...fields }: Definition): object {
  const entries = Object.entries(fields).flatMap(([field, value]: [string, unknown]) => {
    if (value instanceof Map) return value.size > 0 ? [[field, Object.fromEntries(value)]] : [];
    return [
      field.endsWith('Ms') ? [field.slice(0, -2), durationText(Number(value))] : [field, value],
    ];
  });
  return Object.fromEntries(entries);
}
