// The operations that wait at one key's driver, and which of them share the next write.
import type { Answer, Operation } from './operation.ts';

/** This many new waiters fit one update, whose cost grows with the item and not with the change. */
const OPERATIONS_PER_WRITE = 32;

export interface Pending {
  readonly operation: Operation<unknown>;
  readonly settle: (answer: Answer) => void;
  readonly submittedAt: number;
  /** After its caller was told of a failure, the operation is tried on while this holds. */
  readonly needed: (() => boolean) | undefined;
  /** The store has shown the key since it was submitted. */
  informed: boolean;
}

/** The oldest operations, and as many urgent ones from further back. */
export function nextBatch(pending: readonly Pending[]): Pending[] {
  return pending
    .filter(({ operation }, at) => at < OPERATIONS_PER_WRITE || operation.urgent)
    .slice(0, 2 * OPERATIONS_PER_WRITE);
}

/** Fails the operations that were submitted by then, and returns those that go on. */
export function giveUp(pending: readonly Pending[], error: unknown, by: number): Pending[] {
  return pending.filter(({ submittedAt, settle, needed }) => {
    if (submittedAt <= by) settle({ error });
    return submittedAt > by || needed?.();
  });
}
