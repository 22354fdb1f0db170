// A key's limit: the first of the manifest's override, what SetLimit gave it, and the Counter's.
import type { Catalog, CounterDefinition } from '../../definitions/types.ts';
import { TallylockError } from '../../errors.ts';
import type { AddResult, CounterKey, Terms } from '../api.ts';
import type { Assignment } from '../items/assignment.ts';
import { assignmentOf, smaller, usage, type Counts } from '../items/counts.ts';
import { MAX_COUNT } from '../limits.ts';
import { describeKey } from '../writing/rounds.ts';

/** By then every sidecar's own poll has brought the definition that allowed an assignment. */
const DEFINITION_LAG_MS = 15_000;

export function termsOf(definition: CounterDefinition, key: string, assigned: Assignment): Terms {
  const { plan } = assigned;
  const limit =
    definition.overrides.get(key) ?? assignedLimit(definition, assigned) ?? definition.limit;
  return {
    limit: limit === undefined ? undefined : BigInt(limit),
    ...(plan !== undefined && { plan, planRemoved: !definition.plans?.has(plan) }),
  };
}

function assignedLimit(
  { plans, adjustable }: CounterDefinition,
  { plan, limit }: Assignment,
): number | bigint | undefined {
  if (plan !== undefined) return plans?.get(plan);
  return adjustable ? limit : undefined;
}

/** For one call. The limit depends on the counts, because the assignment is read with them. */
export class KeyLimit {
  readonly #catalog: Catalog;
  readonly #of: CounterKey;
  readonly #startedAt: number;
  #definition: CounterDefinition;
  #caughtUp = false;

  constructor(catalog: Catalog, definition: CounterDefinition, key: string, now: number) {
    this.#catalog = catalog;
    this.#definition = definition;
    this.#of = { counter: definition.name, key };
    this.#startedAt = now;
  }

  /** The most that the key may be taken to. A refusal by it stands only if `catchUp` is false. */
  readonly ceiling = (counts: Counts): bigint => {
    if (this.#isBehind(counts)) return 0n;
    return this.#observing ? MAX_COUNT : (this.terms(counts).limit ?? MAX_COUNT);
  };

  get strict(): boolean {
    return this.#definition.enforcement === 'Strict';
  }

  get #observing(): boolean {
    return this.#definition.enforcement === 'Observe';
  }

  terms(counts: Counts): Terms {
    return termsOf(this.#definition, this.#of.key, assignmentOf(counts));
  }

  /** Reads the definition again if the counts call for a newer one, and says whether they did. */
  async catchUp(counts: Counts): Promise<boolean> {
    if (!this.#isBehind(counts)) return false;
    await this.#catalog.refresh?.();
    this.#definition = await this.#catalog.counter(this.#of.counter);
    this.#caughtUp = true;
    return true;
  }

  /** Another sidecar may have heard of a new plan before this one, and put the key on it. */
  #isBehind(counts: Counts): boolean {
    const assigned = assignmentOf(counts);
    if (this.#caughtUp || this.#startedAt - assigned.at > DEFINITION_LAG_MS) return false;
    if (assigned.plan === undefined && assigned.limit === undefined) return false;
    return assignedLimit(this.#definition, assigned) === undefined;
  }

  /** The reply to a call that asked for `growth` more, and left these counts. */
  answer(status: AddResult['status'], counts: Counts, growth: bigint): AddResult {
    const { limit } = this.terms(counts);
    if (status === 'limit-reached' && (limit === undefined || this.#observing)) {
      const message = `adding ${growth} would take ${describeKey(this.#of)} past ${MAX_COUNT}`;
      throw new TallylockError('out_of_range', message);
    }
    const used = smaller(usage(counts), MAX_COUNT);
    if (limit === undefined) return { status, created: false, used, limit };
    const { warnAt } = this.#definition;
    return {
      status,
      created: false,
      used,
      limit,
      ...(warnAt !== undefined && { nearLimit: used * 100n >= limit * BigInt(warnAt) }),
      ...(this.#observing && { overLimit: growth > 0n && used > limit }),
    };
  }
}
