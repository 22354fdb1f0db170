// The connection to one sidecar: calls, streams, deadlines, and retries across a restart.
import type { DescMethod, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import {
  Client,
  connectivityState,
  credentials,
  Metadata,
  status,
  type ClientReadableStream,
  type ServiceError,
} from '@grpc/grpc-js';
import type { GrpcMethod } from '../proto/grpc.ts';
import {
  SidecarTooOldError,
  SidecarUnreachableError,
  TallylockError,
  type ErrorCode,
} from './errors.ts';
import { SIDECAR } from './methods.ts';
import { currentTraceparent } from './owners/scope.ts';
import { retry, type Patience } from './retry.ts';
import { startTimeout } from './timing.ts';
import { duration, invalid } from './wire.ts';

export type Request<M extends DescMethod> = MessageInitShape<M['input']>;
export type Reply<M extends DescMethod> = MessageShape<M['output']>;

export interface Attempt {
  readonly signal?: AbortSignal;
  readonly timeoutMs?: number;
}

/** Longer than the sidecar keeps trying its store, so that its own error gets through. */
export const TIMEOUT_MS = 20_000;

const CHANNEL_OPTIONS = {
  'grpc.initial_reconnect_backoff_ms': 50,
  'grpc.max_reconnect_backoff_ms': 500,
  // Only we know which calls are safe to repeat.
  'grpc.enable_retries': 0,
  'grpc.enable_channelz': 0,
  // The app's https_proxy is not meant for its own pod.
  'grpc.enable_http_proxy': 0,
  'grpc.service_config_disable_resolution': 1,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.max_receive_message_length': 64 * 2 ** 20,
};

const FOREIGN_STATUSES = new Set([
  status.UNKNOWN,
  status.ABORTED,
  status.DATA_LOSS,
  status.UNAUTHENTICATED,
]);

export class Channel {
  readonly address: string;
  readonly #retryMs: number | undefined;
  readonly #client: Client;
  readonly #streams = new Set<ClientReadableStream<unknown>>();
  #apiLevel: number | undefined;
  #reached = false;
  #closed = false;

  constructor(address: string, retryMs: number | undefined) {
    const port = /^(?:[\w.-]+|\[[\da-f:.]+\]):(\d{1,5})$/i.exec(address)?.[1];
    if (!/^unix:./.test(address) && !(Number(port) >= 1 && Number(port) <= 65_535)) {
      throw invalid("the sidecar's address", address, 'HOST:PORT or unix:PATH');
    }
    duration('retryMs', retryMs);
    this.address = address;
    this.#retryMs = retryMs;
    this.#client = new Client(address, credentials.createInsecure(), CHANNEL_OPTIONS);
    this.#followConnection();
  }

  /** A call that is safe to repeat. `needs` is as for `require`. */
  call<M extends DescMethod>(
    method: GrpcMethod<M>,
    request: Request<M>,
    signal?: AbortSignal,
    needs?: string,
  ): Promise<Reply<M>> {
    return this.retry(async () => {
      if (needs) await this.require(needs, signal);
      return this.attempt(method, request, { signal });
    }, signal);
  }

  /** Refuses an option or a call, by its name, that came after version 0.1.0 of the sidecar. */
  async require(option: string, signal?: AbortSignal): Promise<void> {
    if ((await this.apiLevel(signal)) < 2) throw new SidecarTooOldError(this.address, option);
  }

  /** One attempt. The answer lasts as long as the connection: the next may reach another version. */
  async apiLevel(signal?: AbortSignal): Promise<number> {
    if (this.#apiLevel !== undefined) return this.#apiLevel;
    const level = await this.attempt(SIDECAR.describe, {}, { signal }).then(
      (reply) => reply.apiLevel,
      (error: unknown) => {
        if (error instanceof TallylockError && error.code === 'unimplemented') return 1;
        throw error;
      },
    );
    if (this.#connected) this.#apiLevel = level;
    return level;
  }

  /** A call that must not be repeated: it waits for a connection, and is then sent once. */
  async callOnce<M extends DescMethod>(
    method: GrpcMethod<M>,
    request: Request<M>,
    signal?: AbortSignal,
  ): Promise<Reply<M>> {
    if (!this.#connected) await this.retry(() => this.#connect(), signal);
    return this.attempt(method, request, { signal });
  }

  attempt<M extends DescMethod>(
    method: GrpcMethod<M>,
    request: Request<M>,
    { signal, timeoutMs = TIMEOUT_MS }: Attempt,
  ): Promise<Reply<M>> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const cancel = (): void => call.cancel();
      const call = this.#open().makeUnaryRequest(
        method.path,
        method.requestSerialize,
        method.responseDeserialize,
        request,
        metadata(),
        (error, reply) => {
          stopTimeout();
          signal?.removeEventListener('abort', cancel);
          if (error) return reject(signal?.aborted ? signal.reason : this.explain(error));
          resolve(reply as Reply<M>);
        },
      );
      // gRPC's own deadline would fail a call whose reply waits behind a blocked event loop.
      const stopTimeout = startTimeout(timeoutMs, () => {
        reject(this.timedOut());
        cancel();
      });
      signal?.addEventListener('abort', cancel);
    });
  }

  stream<M extends DescMethod>(
    method: GrpcMethod<M>,
    request: Request<M>,
  ): ClientReadableStream<Reply<M>> {
    const stream = this.#open().makeServerStreamRequest(
      method.path,
      method.requestSerialize,
      method.responseDeserialize,
      request,
      metadata(),
    );
    this.#streams.add(stream);
    stream.on('status', () => this.#streams.delete(stream));
    // Cancelling raises an error, also when nobody reads the stream any more.
    stream.on('error', () => {});
    return stream;
  }

  /** Repeats an attempt while the sidecar is unavailable. */
  retry<T>(attempt: () => Promise<T>, signal?: AbortSignal, patience?: Patience): Promise<T> {
    return retry(attempt, signal, { retryMs: this.#retryMs, ...patience }, () => this.#reached);
  }

  explain(error: ServiceError): TallylockError {
    if (this.#closed) return closedError();
    // grpc-js reports a connection that broke under a call as cancelled, or as a reset stream.
    const broke =
      error.code === status.UNAVAILABLE ||
      error.code === status.CANCELLED ||
      (error.code === status.INTERNAL && /RST_STREAM|ECONNRESET|EPIPE/.test(error.details));
    if (broke && !this.#connected) return new SidecarUnreachableError(this.address, error);
    if (error.code === status.DEADLINE_EXCEEDED) return this.timedOut();
    const name = FOREIGN_STATUSES.has(error.code) ? 'internal' : status[error.code].toLowerCase();
    return new TallylockError(broke ? 'unavailable' : (name as ErrorCode), error.details, {
      cause: error,
    });
  }

  timedOut(): TallylockError {
    const message = `the Tallylock sidecar at ${this.address} did not answer in time`;
    return new TallylockError('deadline_exceeded', message);
  }

  close(): void {
    this.#closed = true;
    for (const stream of this.#streams) stream.cancel();
    this.#client.close();
  }

  get #connected(): boolean {
    return this.#open().getChannel().getConnectivityState(false) === connectivityState.READY;
  }

  #followConnection(): void {
    if (this.#closed) return;
    const channel = this.#client.getChannel();
    const state = channel.getConnectivityState(false);
    if (state === connectivityState.READY) this.#reached = true;
    else this.#apiLevel = undefined;
    channel.watchConnectivityState(state, Infinity, () => this.#followConnection());
  }

  #connect(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#open().waitForReady(Date.now() + 250, (error) =>
        error ? reject(new SidecarUnreachableError(this.address, error)) : resolve(),
      );
    });
  }

  #open(): Client {
    if (this.#closed) throw closedError();
    return this.#client;
  }
}

function closedError(): TallylockError {
  return new TallylockError('canceled', 'the Tallylock client was closed');
}

/** The sidecar's logs carry the trace id. */
function metadata(): Metadata {
  const fields = new Metadata();
  const traceparent = currentTraceparent();
  if (traceparent) fields.set('traceparent', traceparent);
  return fields;
}
