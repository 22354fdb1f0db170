// Decides whether the sidecar takes a call. Each kind of call has a budget of its own, so that a
// flood of new work cannot keep a holder from renewing or releasing.
import type { DescMethod, Message } from '@bufbuild/protobuf';
import { TallylockError } from '../../core/errors.ts';
import { toMs, type DurationFields } from '../../proto/duration.ts';
import { Budget } from './budget.ts';
import { describeSubject, subjectsOf, type Subject } from './subjects.ts';

export interface Budgets {
  readonly maxCalls: number;
  readonly maxStreams: number;
}

export const POOLS = ['calls', 'upkeep', 'streams', 'abandoned'] as const;
export type Pool = (typeof POOLS)[number];

/** These look after what a caller already has. */
const UPKEEP = new Set([
  'Renew',
  'Release',
  'Publish',
  'Check',
  'Guard',
  'Remove',
  'Confirm',
  'Resize',
  'Describe',
  'UnlockAlpha1',
]);

/** `Acquire` and `Hold` are left to core, which still serves those of a holder. */
const NEW_WORK = new Set(['Watch', 'Add', 'AddAll', 'Increment', 'Next', 'TryLockAlpha1']);

/** A call's place in a budget. */
export interface Place {
  pool: Pool;
  readonly subjects: readonly Subject[];
}

export class Admission {
  readonly #budgets: Record<Pool, Budget>;
  #draining = false;
  #onIdle: (() => void) | undefined;

  constructor({ maxCalls, maxStreams }: Budgets) {
    this.#budgets = {
      calls: new Budget(maxCalls),
      upkeep: new Budget(maxCalls),
      streams: new Budget(maxStreams),
      abandoned: new Budget(maxCalls),
    };
  }

  open(pool: Pool): number {
    return this.#budgets[pool].taken;
  }

  /** Throws the refusal, or returns the place to hand to `leave` when the call is over. */
  enter(method: DescMethod, request: Message): Place {
    if (this.#draining && NEW_WORK.has(method.name)) {
      throw new TallylockError('unavailable', 'the sidecar is shutting down and takes no new work');
    }
    const place = { pool: poolOf(method, request), subjects: subjectsOf(request) };
    const budget = this.#budgets[place.pool];
    if (!budget.hasRoom(place.subjects)) throw refusal(budget, place);
    budget.count(place.subjects, 1);
    return place;
  }

  /**
   * The caller has left, and what its call has begun goes on. That work has a budget too, and
   * only where this is used up does the call keep its place.
   */
  abandon(place: Place): void {
    const { abandoned } = this.#budgets;
    if (!abandoned.hasRoom(place.subjects)) return;
    this.#budgets[place.pool].count(place.subjects, -1);
    abandoned.count(place.subjects, 1);
    place.pool = 'abandoned';
  }

  leave({ pool, subjects }: Place): void {
    this.#budgets[pool].count(subjects, -1);
    if (this.#onIdle && this.#isIdle()) this.#onIdle();
  }

  refuseNewWork(): void {
    this.#draining = true;
  }

  /** Resolves once no call is open. */
  async idle(): Promise<void> {
    if (!this.#isIdle()) await new Promise<void>((resolve) => (this.#onIdle = resolve));
  }

  #isIdle(): boolean {
    return POOLS.every((pool) => this.open(pool) === 0);
  }
}

function refusal(budget: Budget, { pool, subjects }: Place): TallylockError {
  const [what, flag] =
    pool === 'streams'
      ? ['streams and waiting calls', '--max-streams']
      : ['calls in flight', '--max-calls'];
  const limit = `limit of ${budget.size} ${what}`;
  const subject = budget.overShare(subjects);
  const key = subject && describeSubject(subject);
  const cause =
    subject && budget.taken < budget.size
      ? `${key} has ${budget.takenBy(subject)} of the sidecar's ${limit}, and the rest is kept for other keys`
      : `the sidecar is at its ${limit}${key ? `, and has no place for ${key}` : ''}`;
  return new TallylockError('resource_exhausted', `${cause}; try again later, or raise ${flag}`);
}

function poolOf(method: DescMethod, request: Message & { wait?: DurationFields }): Pool {
  // A call that waits in line is as long-lived, and as idle, as a stream.
  if (method.methodKind !== 'unary' || (toMs(request.wait) ?? 0) > 0) return 'streams';
  return UPKEEP.has(method.name) ? 'upkeep' : 'calls';
}
