// The shape of a service. Its handlers translate between messages and core, and know nothing of
// the transport that carries them. They fail by throwing a `TallylockError`.
import type { DescMethod, DescService, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { CallerHeaders } from './headers.ts';

export interface Call {
  readonly caller: CallerHeaders;
  /** Aborts when the caller cancels, disconnects or runs out of time before the call is over. */
  readonly signal: AbortSignal;
  /** How long the sidecar has had the call. */
  elapsedMs(): number;
}

export type Request<M extends DescMethod> = MessageShape<M['input']>;
export type Response<M extends DescMethod> = MessageInitShape<M['output']>;

export type UnaryHandler<M extends DescMethod = DescMethod> = (
  request: Request<M>,
  call: Call,
) => Promise<Response<M>>;

/**
 * The stream ends when the promise settles. Its first message is always delivered. Each later one
 * must supersede the one before, because a slow reader is only sent the latest.
 */
export type StreamHandler<M extends DescMethod = DescMethod> = (
  request: Request<M>,
  call: Call,
  send: (response: Response<M>) => void,
) => Promise<void>;

export type Handlers<S extends DescService> = {
  readonly [Name in keyof S['method']]: S['method'][Name]['methodKind'] extends 'unary'
    ? UnaryHandler<S['method'][Name]>
    : StreamHandler<S['method'][Name]>;
};
