import { quote } from './quote.ts';
import type { CycleStep, Holder, LossReason } from './types.ts';

/** What went wrong: an outcome of ours, or the name of the gRPC status that the sidecar gave. */
export type ErrorCode =
  | 'busy'
  | 'too_soon'
  | 'deadlock'
  | 'lost'
  | 'limit_reached'
  | 'lapsed'
  | 'canceled'
  | 'invalid_argument'
  | 'deadline_exceeded'
  | 'not_found'
  | 'already_exists'
  | 'permission_denied'
  | 'resource_exhausted'
  | 'failed_precondition'
  | 'out_of_range'
  | 'unimplemented'
  | 'internal'
  | 'unavailable';

/** On the prototype of each class here, the class's name. */
const CLASS = Symbol.for('tallylock.error.v1');

/** The base of every error that the client raises. */
export class TallylockError extends Error {
  override readonly name: string = 'TallylockError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }

  /** An app may load both packages, or both builds of one, and each has classes of its own. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    const name = ownClass(this.prototype);
    if (name === undefined) return Function.prototype[Symbol.hasInstance].call(this, value);
    for (let each = value; typeof each === 'object' && each; each = Object.getPrototypeOf(each)) {
      if (ownClass(each) === name) return true;
    }
    return false;
  }
}

export class SidecarUnreachableError extends TallylockError {
  override readonly name: string = 'SidecarUnreachableError';
  readonly address: string;

  constructor(address: string, cause: unknown) {
    super(
      'unavailable',
      `no Tallylock sidecar answers at ${address}. Start one with "tallylock dev", or in ` +
        'Kubernetes label the pod tallylock.dev/inject: "true". If it runs elsewhere, set ' +
        'TALLYLOCK_ADDRESS to its gRPC address',
      { cause },
    );
    this.address = address;
  }
}

/** Nothing was sent, because the sidecar would have ignored part of the call. */
export class SidecarTooOldError extends TallylockError {
  override readonly name: string = 'SidecarTooOldError';
  readonly address: string;
  /** The option or the call that it does not know. */
  readonly option: string;

  constructor(address: string, option: string) {
    super(
      'unimplemented',
      `the Tallylock sidecar at ${address} is too old for ${option}. Upgrade it; in Kubernetes, ` +
        'upgrade the operator and then restart the pod',
    );
    this.address = address;
    this.option = option;
  }
}

/** The key was not granted, and nothing is held. */
export class LockRefusedError extends TallylockError {
  override readonly name: string = 'LockRefusedError';
  readonly lock: string;
  readonly key: string;

  constructor(code: ErrorCode, lock: string, key: string, why: string) {
    super(code, `key ${quote(key)} of Lock ${quote(lock)} ${why}`);
    this.lock = lock;
    this.key = key;
  }
}

export class LockBusyError extends LockRefusedError {
  override readonly name: string = 'LockBusyError';
  readonly holders: readonly Holder[];

  constructor(lock: string, key: string, holders: readonly Holder[]) {
    super('busy', lock, key, `is busy: ${describeHolders(holders)}`);
    this.holders = holders;
  }
}

export class TooSoonError extends LockRefusedError {
  override readonly name: string = 'TooSoonError';
  readonly retryAfterMs: number;

  constructor(lock: string, key: string, retryAfterMs: number) {
    super('too_soon', lock, key, `stays closed for another ${seconds(retryAfterMs)}`);
    this.retryAfterMs = retryAfterMs;
  }
}

export class DeadlockError extends LockRefusedError {
  override readonly name: string = 'DeadlockError';
  readonly cycle: readonly CycleStep[];

  constructor(lock: string, key: string, cycle: readonly CycleStep[]) {
    const steps = cycle.map(
      (step) =>
        `${quote(step.owner)} waits for ${quote(step.blockedBy)} on ${step.lock} ${quote(step.key)}`,
    );
    const advice = 'release what you hold and start again';
    super('deadlock', lock, key, `can never be granted (${steps.join('; ')}); ${advice}`);
    this.cycle = cycle;
  }
}

const LOSSES: Record<LossReason, string> = {
  expired: 'it was not renewed in time',
  'max-hold': "it reached the Lock's maxHold",
  revoked: 'it was revoked',
  released: 'it was released from elsewhere',
  shutdown: 'the sidecar shut down',
  disconnected: 'the connection to the sidecar ended',
  superseded: 'it expired or was revoked, and another owner may have come between',
  outer:
    'the hold that it runs within, here or in a calling service, or that its requestId names, has ended',
};

export class LockLostError extends TallylockError {
  override readonly name: string = 'LockLostError';
  readonly lock: string;
  readonly keys: readonly string[];
  readonly reason: LossReason;

  constructor(
    { lock, keys }: { lock: string; keys: readonly string[] },
    reason: LossReason,
    options?: { cause?: unknown },
  ) {
    const shown = keys.length === 1 ? `key ${quote(keys[0] ?? '')}` : `${keys.length} keys`;
    super('lost', `lost the hold on ${shown} of Lock ${quote(lock)}: ${LOSSES[reason]}`, options);
    this.lock = lock;
    this.keys = keys;
    this.reason = reason;
  }
}

export class LimitReachedError extends TallylockError {
  override readonly name: string = 'LimitReachedError';
  readonly counter: string;
  readonly key: string;
  readonly used: number;
  readonly limit: number | undefined;

  constructor(counter: string, key: string, used: number, limit: number | undefined) {
    const usage = `${used} of ${limit} used`;
    super('limit_reached', `key ${quote(key)} of Counter ${quote(counter)} has no room: ${usage}`);
    this.counter = counter;
    this.key = key;
    this.used = used;
    this.limit = limit;
  }
}

/** The work was done, but it outlasted its reservation and the room has gone to others. */
export class ReservationLapsedError extends TallylockError {
  override readonly name: string = 'ReservationLapsedError';
  /** What the work returned, so that it can be undone. */
  readonly result: unknown;

  constructor(counter: string, key: string, id: string, result: unknown) {
    super(
      'lapsed',
      `the reservation for ${quote(id)} lapsed, and key ${quote(key)} of Counter ` +
        `${quote(counter)} has no room left; undo the work, and give it a longer ttlMs`,
    );
    this.result = result;
  }
}

for (const [name, { prototype }] of Object.entries({
  TallylockError,
  SidecarUnreachableError,
  SidecarTooOldError,
  LockRefusedError,
  LockBusyError,
  TooSoonError,
  DeadlockError,
  LockLostError,
  LimitReachedError,
  ReservationLapsedError,
})) {
  Object.defineProperty(prototype, CLASS, { value: name });
}

function ownClass(prototype: object): unknown {
  return Object.getOwnPropertyDescriptor(prototype, CLASS)?.value;
}

function describeHolders(holders: readonly Holder[]): string {
  const [first, ...others] = holders;
  if (!first) return 'others wait ahead';
  const where = first.pods.length > 0 ? ` on ${first.pods.map(quote).join(', ')}` : '';
  const more = others.length > 0 ? `, and by ${others.length} more` : '';
  return `held for ${seconds(first.ageMs)} by ${quote(first.owner)}${where}${more}`;
}

function seconds(ms: number): string {
  return `${Math.ceil(ms / 100) / 10}s`;
}
