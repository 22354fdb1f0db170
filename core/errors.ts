/** The gRPC status names, as they appear in JSON errors. */
export type ErrorCode =
  | 'canceled'
  | 'invalid_argument'
  | 'deadline_exceeded'
  | 'not_found'
  | 'already_exists'
  | 'permission_denied'
  | 'resource_exhausted'
  | 'failed_precondition'
  | 'out_of_range'
  | 'internal'
  | 'unavailable';

/** An error whose message is written for the user: it names the cause and what to do. */
export class TallylockError extends Error {
  override readonly name: string = 'TallylockError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

export type StoreFault =
  /** A timeout, reset or 5xx: a write may have applied, or may still apply later. */
  | 'ambiguous'
  /** The rest are known to have changed nothing. */
  | 'unreachable'
  | 'throttled'
  | 'conflict'
  | 'denied'
  | 'no-table'
  | 'rejected';

const CODES: Record<StoreFault, ErrorCode> = {
  ambiguous: 'unavailable',
  unreachable: 'unavailable',
  throttled: 'unavailable',
  conflict: 'unavailable',
  denied: 'permission_denied',
  'no-table': 'failed_precondition',
  rejected: 'internal',
};

/** A hot partition, or a limit of the whole table or account. */
export type ThrottleCause = 'partition' | 'table';

export interface StoreErrorOptions extends ErrorOptions {
  readonly throttledBy?: ThrottleCause;
}

export class StoreError extends TallylockError {
  override readonly name: string = 'StoreError';
  readonly fault: StoreFault;
  /** Set when the store said why it throttled the request. */
  readonly throttledBy: ThrottleCause | undefined;

  constructor(fault: StoreFault, message: string, options?: StoreErrorOptions) {
    super(CODES[fault], message, options);
    this.fault = fault;
    this.throttledBy = options?.throttledBy;
  }
}

export function hasFault(error: unknown, fault: StoreFault): error is StoreError {
  return error instanceof StoreError && error.fault === fault;
}

/** Whether the same request may well succeed a moment later. */
export function isPassing(error: unknown): error is StoreError {
  return error instanceof StoreError && error.code === 'unavailable';
}

/** Users' text, made safe to show inside a message. */
export function quote(text: string): string {
  const shown = text.length > 80 ? `${text.slice(0, 80)}…` : text;
  return JSON.stringify(shown).replace(
    /[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
