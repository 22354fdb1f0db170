// The connection to one sidecar: calls, streams, deadlines, and retries across a restart.
import { setTimeout as sleep } from 'node:timers/promises';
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
import { currentTraceparent } from './owner.ts';
import { duration, invalid } from './wire.ts';

export type Request<M extends DescMethod> = MessageInitShape<M['input']>;
export type Reply<M extends DescMethod> = MessageShape<M['output']>;

export interface Attempt {
  readonly signal?: AbortSignal;
  readonly timeoutMs?: number;
}

/** Longer than the sidecar keeps trying its store, so that its own error gets through. */
export const TIMEOUT_MS = 20_000;

const RETRY_MS = 15_000;

/** A sidecar that has never answered is more likely absent than restarting. */
const FIRST_CONTACT_MS = 1_500;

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
  #answered = false;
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
    if (this.#apiLevel === undefined && this.#connected) {
      this.#apiLevel = level;
      const forget = (): void => (this.#apiLevel = undefined);
      this.#client.getChannel().watchConnectivityState(connectivityState.READY, Infinity, forget);
    }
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
        { deadline: Date.now() + timeoutMs },
        (error, reply) => {
          signal?.removeEventListener('abort', cancel);
          if (error) return reject(signal?.aborted ? signal.reason : this.explain(error));
          this.#answered = true;
          resolve(reply as Reply<M>);
        },
      );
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
    stream.on('metadata', () => (this.#answered = true));
    stream.on('status', () => this.#streams.delete(stream));
    // Cancelling raises an error, also when nobody reads the stream any more.
    stream.on('error', () => {});
    return stream;
  }

  /**
   * Repeats an attempt while the sidecar is unavailable. A call that waits in line until
   * `waitsUntil` can meet several outages, and has the same patience for each.
   */
  async retry<T>(attempt: () => Promise<T>, signal?: AbortSignal, waitsUntil = 0): Promise<T> {
    let failingSince: number | undefined;
    for (let failures = 1; ; failures++) {
      const startedAt = performance.now();
      try {
        signal?.throwIfAborted();
        return await attempt();
      } catch (error) {
        if (!isUnavailable(error)) throw error;
        const now = performance.now();
        if (now < waitsUntil && now - startedAt > RETRY_MS) failingSince = undefined;
        failingSince ??= now;
        const patienceMs = this.#retryMs ?? (this.#answered ? RETRY_MS : FIRST_CONTACT_MS);
        if (now - failingSince >= patienceMs) throw error;
        await pause(Math.min(500, 20 * 2 ** failures), signal);
      }
    }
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
    this.#answered = true;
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

export function isUnavailable(error: unknown): error is TallylockError {
  return error instanceof TallylockError && error.code === 'unavailable';
}

/** Sleeps for up to `ms`, with jitter. An abort ends it early, and is the caller's to notice. */
export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  await sleep(ms * (0.5 + Math.random() / 2), undefined, { signal }).catch(() => {});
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
