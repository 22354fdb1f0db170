// What SetLimit gave a key. It lives on the best-effort count, so an add reads it with the count
// and makes its write conditional on it, at no extra request.
import { missingOr, set } from '../../clauses.ts';
import type { Change, Condition, Item } from '../../table.ts';

const ATTRIBUTE = 'assigned';

/** With neither `plan` nor `limit`, the key has its Counter's limit. */
export type Assignment = {
  /** Raised by each SetLimit. 0 before the first. */
  readonly n: number;
  /** Store time of that call. */
  readonly at: number;
  readonly plan?: string;
  readonly limit?: number | bigint;
};

export function decodeAssignment(item: Item | undefined): Assignment {
  return (item?.[ATTRIBUTE] as Assignment | undefined) ?? { n: 0, at: 0 };
}

export function setAssignment(assignment: Assignment): Change {
  return set(ATTRIBUTE, assignment);
}

export function noAssignmentAfter(n: number): Condition {
  return missingOr([ATTRIBUTE, 'n'], '<=', n);
}
