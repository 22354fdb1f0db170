// A granted hold as its holder sees it: what it covers, how long it is valid, and how it ends.
import { toMs } from '../../proto/duration.ts';
import type { AcquireResponse, HoldResponse } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { LockLostError, TallylockError } from '../errors.ts';
import { scopedHold, withHold } from '../owner.ts';
import type { HoldSpan } from './spans.ts';
import type { Grant, GuardItem, LossReason, ReleaseStatus } from '../types.ts';
import { readGrant, text } from '../wire.ts';

export abstract class Hold implements AsyncDisposable {
  /** Names the hold to any sidecar of the store. */
  readonly id: string;
  readonly lock: string;
  readonly keys: readonly string[];
  readonly owner: string;
  /** One per key, in the order of the keys. */
  readonly grants: readonly [Grant, ...Grant[]];
  /** The address of the sidecar that granted it. */
  readonly address: string;

  #validUntil = 0;
  #timer: NodeJS.Timeout | undefined;
  #controller: AbortController | undefined;
  #loss: LockLostError | undefined;
  #released = false;
  #outcome: Promise<ReleaseStatus> | undefined;
  #value: string | undefined;
  #span: HoldSpan | undefined;

  constructor({ lock, reply, address, span }: Granted) {
    const [first, ...others] = reply.grants.map(readGrant);
    if (!first) throw new TallylockError('internal', "the sidecar's grant names no key");
    this.id = reply.hold;
    this.lock = lock;
    this.owner = reply.owner;
    this.grants = [first, ...others];
    this.keys = this.grants.map((grant) => grant.key);
    this.address = address;
    this.#span = span;
  }

  /** The first key's token. */
  get fencingToken(): number {
    return this.grants[0].fencingToken;
  }

  /** The first key's value, as it was at the grant. */
  get value(): string | undefined {
    return this.grants[0].value;
  }

  /** Aborts when the hold is lost, with a `LockLostError` as its reason. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#loss) this.#controller.abort(this.#loss);
    return this.#controller.signal;
  }

  /** The end of the validity last promised, on the clock of `performance.now()`. */
  get validUntil(): number {
    return this.#validUntil;
  }

  /** 0 once the hold is lost or released. Unlike `signal`, it is current in synchronous code. */
  get validForMs(): number {
    return this.#loss || this.#released ? 0 : Math.max(0, this.#validUntil - performance.now());
  }

  get loss(): LockLostError | undefined {
    return this.#loss;
  }

  /** Whether `release` has been called. */
  get released(): boolean {
    return this.#released;
  }

  /** Runs `work` within this hold: the locks that it takes have the same owner. */
  run<T>(work: (hold: this) => T): T {
    const scoped = (): T => withHold(this, () => work(this));
    return this.#span ? this.#span.activate(scoped) : scoped();
  }

  /** The value to leave on the keys when `withLock` or `await using` releases the hold. */
  setValue(value: string): void {
    this.#value = text('value', value);
  }

  /** Conditions that make the caller's own DynamoDB transaction fail once the hold is superseded. */
  abstract guard(): Promise<GuardItem[]>;

  /** Ends the hold, and tells whether it had lasted. A second call gives the same answer. */
  async release(value?: string): Promise<ReleaseStatus> {
    if (value !== undefined) text('value', value);
    clearTimeout(this.#timer);
    this.#released = true;
    try {
      return await (this.#outcome ??= this.#end(value));
    } catch (error) {
      this.#outcome = undefined;
      throw error;
    }
  }

  /** Releases the hold, and throws `LockLostError` if it did not last. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#released) await this.release(this.#loss ? undefined : this.#value);
    if (this.#loss) throw this.#loss;
  }

  /** A grant can arrive after its validity, and work must not start on it. @internal */
  async orThrowIfLate(): Promise<this> {
    if (this.validForMs > 0) return this;
    this.lose('expired');
    await this.release().catch(() => {});
    throw this.#loss;
  }

  protected abstract sendRelease(value: string | undefined): Promise<ReleaseStatus>;

  protected extend(validUntil: number): void {
    if (this.#loss || this.#released || validUntil <= this.#validUntil) return;
    this.#validUntil = validUntil;
    clearTimeout(this.#timer);
    // After a blocked event loop, news that has already arrived gets its turn first.
    const check = (): void => {
      if (this.#validUntil === validUntil && !this.#released) this.lose('expired');
    };
    const leftMs = Math.max(0, validUntil - performance.now());
    this.#timer = setTimeout(() => setImmediate(check), leftMs).unref();
  }

  protected lose(reason: LossReason): void {
    if (this.#loss) return;
    clearTimeout(this.#timer);
    this.#loss = new LockLostError(this, reason);
    this.#controller?.abort(this.#loss);
  }

  async #end(value: string | undefined): Promise<ReleaseStatus> {
    try {
      const status = await this.sendRelease(value);
      if (status !== 'released') this.lose(status === 'expired' ? 'expired' : 'superseded');
      return status;
    } finally {
      this.#span?.end(this.#loss);
      this.#span = undefined;
    }
  }
}

/** The hold of the innermost `withLock`, decorated method or `hold.run`. */
export function currentHold(): Hold | undefined {
  return scopedHold() as Hold | undefined;
}

export interface Granted {
  readonly lock: string;
  readonly reply: AcquireResponse | HoldResponse;
  /** When the call was sent, on the clock of `performance.now()`. */
  readonly sentAt: number;
  readonly address: string;
  readonly span: HoldSpan | undefined;
}

/** A deadline that a delayed message cannot stretch. */
export function deadlineOf(sentAt: number, reply: AcquireResponse | HoldResponse): number {
  return sentAt + (toMs(reply.elapsed) ?? 0) + (toMs(reply.validFor) ?? 0);
}
