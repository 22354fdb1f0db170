// Decides whether the sidecar takes a call. Each kind of call has a budget of its own, so that a
// flood of new work cannot keep a holder from renewing or releasing.
import type { DescMethod, Message } from '@bufbuild/protobuf';
import { TallylockError } from '../../core/errors.ts';
import { toMs, type DurationFields } from '../../proto/duration.ts';

export interface Budgets {
  readonly maxCalls: number;
  readonly maxStreams: number;
}

export const POOLS = ['calls', 'upkeep', 'streams'] as const;
export type Pool = (typeof POOLS)[number];

/** These look after what a caller already has. */
const UPKEEP = new Set([
  'Renew',
  'Release',
  'Check',
  'Guard',
  'Remove',
  'Confirm',
  'Describe',
  'UnlockAlpha1',
]);

const NEW_WORK = new Set(['Acquire', 'Hold', 'Watch', 'Add', 'Increment', 'Next', 'TryLockAlpha1']);

export class Admission {
  readonly #budgets: Budgets;
  readonly #open: Record<Pool, number> = { calls: 0, upkeep: 0, streams: 0 };
  #draining = false;
  #onIdle: (() => void) | undefined;

  constructor(budgets: Budgets) {
    this.#budgets = budgets;
  }

  open(pool: Pool): number {
    return this.#open[pool];
  }

  /** Throws the refusal, or returns the pool to hand to `leave` when the call is over. */
  enter(method: DescMethod, request: Message): Pool {
    if (this.#draining && NEW_WORK.has(method.name)) {
      throw new TallylockError('unavailable', 'the sidecar is shutting down and takes no new work');
    }
    const pool = poolOf(method, request);
    const [limit, what, flag] =
      pool === 'streams'
        ? [this.#budgets.maxStreams, 'streams and waiting calls', '--max-streams']
        : [this.#budgets.maxCalls, 'calls in flight', '--max-calls'];
    if (this.#open[pool] >= limit) {
      throw new TallylockError(
        'resource_exhausted',
        `the sidecar is at its limit of ${limit} ${what}; try again later, or raise ${flag}`,
      );
    }
    this.#open[pool]++;
    return pool;
  }

  leave(pool: Pool): void {
    this.#open[pool]--;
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
    return POOLS.every((pool) => this.#open[pool] === 0);
  }
}

function poolOf(method: DescMethod, request: Message & { wait?: DurationFields }): Pool {
  // A call that waits in line is as long-lived, and as idle, as a stream.
  if (method.methodKind !== 'unary' || (toMs(request.wait) ?? 0) > 0) return 'streams';
  return UPKEEP.has(method.name) ? 'upkeep' : 'calls';
}
