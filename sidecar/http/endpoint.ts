import type { JsonValue, Message } from '@bufbuild/protobuf';
import type { ErrorCode } from '../../core/errors.ts';
import type { Reply, Route } from '../dispatch/dispatcher.ts';

export interface Failure {
  readonly status: number;
  readonly code: ErrorCode | 'unimplemented';
  readonly message: string;
}

/** How one call is spelled over HTTP. */
export interface Endpoint {
  readonly route: Route;
  decode(body: Buffer): Message;
  encode(reply: Reply): JsonValue;
  /** Absent: the status as it is, and `{code, message}`. */
  failure?(failure: Failure): { readonly status: number; readonly body: JsonValue };
}
