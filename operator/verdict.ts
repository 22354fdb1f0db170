import { StoreError, TallylockError } from '../core/errors.ts';

/** Where an object stands. `waiting` passes by itself; `stalled` needs a person. */
export interface Verdict {
  readonly state: 'ready' | 'waiting' | 'stalled';
  readonly reason: string;
  readonly message: string;
}

export const ready = (message: string): Verdict => ({ state: 'ready', reason: 'Ready', message });

/** Ends a pass early with the verdict to report. */
export class NotReady extends Error implements Verdict {
  override readonly name: string = 'NotReady';
  readonly state: 'waiting' | 'stalled';
  readonly reason: string;

  constructor(state: 'waiting' | 'stalled', reason: string, message: string) {
    super(message);
    this.state = state;
    this.reason = reason;
  }
}

export const waiting = (reason: string, message: string): NotReady =>
  new NotReady('waiting', reason, message);

export const stalled = (reason: string, message: string): NotReady =>
  new NotReady('stalled', reason, message);

export const provisioning = (message: string): NotReady => waiting('Provisioning', message);

/** The verdict on a failed pass. Any other error is not about the object, and is thrown on. */
export function verdictOn(error: unknown): Verdict {
  if (error instanceof NotReady) return error;
  if (!(error instanceof TallylockError)) throw error;
  if (error.code === 'unavailable') return waiting('AwsUnavailable', error.message);
  if (error instanceof StoreError) return stalled('AwsRefused', error.message);
  return stalled(error.code === 'invalid_argument' ? 'InvalidSpec' : 'Conflict', error.message);
}

/** Runs a step, and gives the verdict on it if it failed. */
export function problemWith(step: () => Promise<unknown>): Promise<Verdict | undefined> {
  return step().then(() => undefined, verdictOn);
}
