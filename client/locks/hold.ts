// What timed and attached holds share once granted: how long they are valid, and how they end.
import { toMs } from '../../proto/duration.ts';
import type { AcquireResponse, HoldResponse } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { Channel } from '../channel.ts';
import { LockLostError, TallylockError } from '../errors.ts';
import { LOCKS } from '../methods.ts';
import { checkOptions } from '../options.ts';
import { withHold } from '../owners/scope.ts';
import { newsRead } from '../timing.ts';
import type { Grant, GuardItem, LossReason, ReleaseOptions, ReleaseStatus } from '../types.ts';
import { duration, readGrant, text } from '../wire.ts';
import { guardHold, publishValue, readValidity, RELEASE_OPTIONS } from './hold-calls.ts';
import { releaseFields, type ReleaseFields } from './hold-calls.ts';
import type { Hold } from './hold-types.ts';
import type { HoldSpan } from './spans.ts';

export interface Granted {
  readonly lock: string;
  readonly reply: AcquireResponse | HoldResponse;
  /** When the call was sent, on the clock of `performance.now()`. */
  readonly sentAt: number;
  readonly span: HoldSpan | undefined;
}

/** A promise of validity that has lost more than this share on its way is asked for again. */
const MAX_LAG = 1 / 4;

export abstract class GrantedHold implements Hold {
  readonly id: string;
  readonly lock: string;
  readonly keys: readonly string[];
  readonly owner: string;
  readonly grants: readonly [Grant, ...Grant[]];
  readonly address: string;

  readonly #channel: Channel;
  readonly #sentAt: number;
  #validUntil = 0;
  #checking: Promise<void> | undefined;
  #started = false;
  #timer: NodeJS.Timeout | undefined;
  #controller: AbortController | undefined;
  #loss: LockLostError | undefined;
  #released = false;
  #release: { fields: ReleaseFields; status: Promise<ReleaseStatus> } | undefined;
  #value: string | undefined;
  #closedForMs: number | undefined;
  #span: HoldSpan | undefined;

  constructor(channel: Channel, { lock, reply, sentAt, span }: Granted) {
    const [first, ...others] = reply.grants.map(readGrant);
    if (!first) throw new TallylockError('internal', "the sidecar's grant names no key");
    this.id = reply.hold;
    this.lock = lock;
    this.owner = reply.owner;
    this.grants = [first, ...others];
    this.keys = this.grants.map((grant) => grant.key);
    this.address = channel.address;
    this.#channel = channel;
    this.#sentAt = sentAt;
    this.#span = span;
    this.hear(reply);
  }

  get fencingToken(): number {
    return this.grants[0].fencingToken;
  }

  get value(): string | undefined {
    return this.grants[0].value;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#loss) this.#controller.abort(this.#loss);
    return this.#controller.signal;
  }

  get validUntil(): number {
    return this.#validUntil;
  }

  get validForMs(): number {
    return this.#loss || this.#released ? 0 : Math.max(0, this.#validUntil - performance.now());
  }

  get loss(): LockLostError | undefined {
    return this.#loss;
  }

  get released(): boolean {
    return this.#released;
  }

  run<T>(work: (hold: this) => T): T {
    return withHold(this, () => work(this), this.#span?.activate);
  }

  setValue(value: string): void {
    if (this.#release) throw tooLate('the value');
    this.#value = text('value', value);
  }

  clearValue(): void {
    this.#value = undefined;
  }

  setClosedFor(ms: number): void {
    if (this.#release) throw tooLate('closedForMs');
    duration('closedForMs', ms);
    this.#closedForMs = ms;
  }

  async publish(value: string): Promise<void> {
    if (this.#loss) throw this.#loss;
    if (this.#release) throw tooLate('the value');
    if (!(await publishValue(this.#channel, this.id, value))) throw this.lose('superseded');
  }

  guard(): Promise<GuardItem[]> {
    return guardHold(this.#channel, this.id);
  }

  async release(value?: string, options: ReleaseOptions = {}): Promise<ReleaseStatus> {
    const { closedForMs, unused } = checkOptions('release', options, RELEASE_OPTIONS);
    if (this.#release) {
      const { fields, status } = this.#release;
      const repeated = releaseFields(this.id, value, options);
      if (value !== undefined && value !== fields.value) throw tooLate('the value');
      if (repeated.closedFor && toMs(repeated.closedFor) !== toMs(fields.closedFor)) {
        throw tooLate('closedForMs');
      }
      return status;
    }
    const fields = releaseFields(
      this.id,
      value === undefined ? this.#value : value,
      unused ? options : { closedForMs: closedForMs ?? this.#closedForMs },
    );
    const leftMs = this.#loss ? 0 : this.#validUntil - performance.now();
    clearTimeout(this.#timer);
    this.#released = true;
    this.#release = { fields, status: this.#end(fields, leftMs) };
    return this.#release.status;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#loss) this.clearValue();
    if (!this.#released) await this.release();
    // A release that the work did not wait for. Its failure is told to whoever called it.
    else await this.#release?.status.catch(() => {});
    if (this.#loss) throw this.#loss;
  }

  /** Whether work may start on the grant, which can arrive after its validity. */
  async start(): Promise<boolean> {
    if (this.#checking) await this.#checking;
    if (this.validForMs === 0) this.lose('expired');
    this.#started = true;
    this.#setTimer();
    return !this.#loss;
  }

  /** `leftMs` is the validity that was left when the work ended. */
  protected abstract sendRelease(fields: ReleaseFields, leftMs: number): Promise<ReleaseStatus>;

  /** Takes a message's promise, counted from the call's start so that a delay cannot stretch it. */
  protected hear({ elapsed, validFor }: Granted['reply']): void {
    const promisedAt = this.#sentAt + (toMs(elapsed) ?? 0);
    const validForMs = toMs(validFor) ?? 0;
    this.extend(promisedAt + validForMs);
    // This process was blocked, before the call went out or since. The hold may be as good as new.
    if (performance.now() - promisedAt > validForMs * MAX_LAG) this.#checking ??= this.#check();
  }

  protected extend(validUntil: number): void {
    if (this.#loss || this.#released || validUntil <= this.#validUntil) return;
    this.#validUntil = validUntil;
    if (this.#started) this.#setTimer();
  }

  protected lose(reason: LossReason): LockLostError {
    if (this.#loss) return this.#loss;
    clearTimeout(this.#timer);
    this.#loss = new LockLostError(this, reason);
    this.#controller?.abort(this.#loss);
    return this.#loss;
  }

  #setTimer(): void {
    clearTimeout(this.#timer);
    if (this.#loss) return;
    const validUntil = this.#validUntil;
    const expire = async (): Promise<void> => {
      await newsRead();
      if (this.#validUntil === validUntil && !this.#released) this.lose('expired');
    };
    this.#timer = setTimeout(expire, Math.max(0, validUntil - performance.now())).unref();
  }

  async #check(): Promise<void> {
    const ask = (): Promise<{ held: boolean }> =>
      this.#channel.attempt(LOCKS.check, { hold: this.id }, {});
    const validity = await readValidity(ask).catch(() => undefined);
    if (validity?.held) this.extend(performance.now() + validity.validForMs);
    this.#checking = undefined;
  }

  async #end(fields: ReleaseFields, leftMs: number): Promise<ReleaseStatus> {
    try {
      const status = await this.sendRelease(fields, leftMs);
      if (status !== 'released') this.lose(status === 'expired' ? 'expired' : 'superseded');
      return status;
    } catch (error) {
      this.#release = undefined;
      throw error;
    } finally {
      this.#span?.end(this.#loss);
      this.#span = undefined;
    }
  }
}

/** Runs `work` within the hold, and releases it. If the hold did not last, that is what it throws. */
export async function runAndRelease<T>(
  hold: Hold,
  work: (hold: Hold) => T | Promise<T>,
): Promise<T> {
  let result: T;
  try {
    result = await hold.run(work);
  } catch (error) {
    hold.clearValue();
    // Only `setClosedFor` can make it fail, and the work's error matters more.
    await hold.release().catch(() => {});
    // The loss matters more to the caller than whatever the work made of it.
    if (!hold.loss || error === hold.loss) throw error;
    throw new LockLostError(hold, hold.loss.reason, { cause: error });
  }
  await hold[Symbol.asyncDispose]();
  return result;
}

function tooLate(what: string): TallylockError {
  return new TallylockError(
    'failed_precondition',
    `the hold is released, so ${what} comes too late`,
  );
}
