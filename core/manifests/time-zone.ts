// The field that names a time zone.
import type { z } from 'zod';
import { text } from './fields.ts';

/** Leaves out abbreviations, which mislead: BST would be Bangladesh. */
const ZONE_NAME = /^(UTC|[A-Za-z]+(\/[A-Za-z0-9_+-]+){1,2})$/;
const ZONE_RULE = 'must be UTC or a time zone of the IANA database, such as Europe/Berlin';

/** The API server checks only the form. The operator reports a name that is unknown. */
export function timeZone(): z.ZodString {
  return text(ZONE_NAME, 64, ZONE_RULE).refine(
    (name) => !ZONE_NAME.test(name) || isKnownZone(name),
    ZONE_RULE,
  );
}

function isKnownZone(name: string): boolean {
  try {
    return new Intl.DateTimeFormat('en-US', { timeZone: name }).resolvedOptions().timeZone !== '';
  } catch {
    return false;
  }
}
