// Typed gRPC callers with no retries and no timers of their own, unlike the published client.
import type { DescMethod, DescService, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { Client, credentials, Metadata, type ClientReadableStream } from '@grpc/grpc-js';

import { CounterService } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import { LockService } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { methodDefinition } from '../../proto/grpc.ts';

export interface CallOptions {
  /** Such as `{ traceparent }`. */
  readonly metadata?: Record<string, string>;
  readonly timeoutMs?: number;
  /** Cancels the call. */
  readonly signal?: AbortSignal;
}

export interface Replies<T> extends AsyncIterable<T> {
  /** Every reply so far, read or not. */
  readonly received: readonly T[];
  /** The next unread reply. Rejects once the stream has ended or failed. */
  next(): Promise<T>;
  /** Resolves with the gRPC status, whatever it is. */
  readonly ended: Promise<{ code: number; details: string }>;
  cancel(): void;
}

type Method<M extends DescMethod> = (
  request: MessageInitShape<M['input']>,
  options?: CallOptions,
) => M['methodKind'] extends 'unary'
  ? Promise<MessageShape<M['output']>>
  : Replies<MessageShape<M['output']>>;

/** A failed unary call rejects with grpc-js's error, which has `code` and `details`. */
export type Caller<S extends DescService> = {
  [Name in keyof S['method']]: Method<S['method'][Name]>;
};

export interface Callers {
  readonly locks: Caller<typeof LockService>;
  readonly counters: Caller<typeof CounterService>;
  /** A caller of any other service on the same connection. */
  callerOf<S extends DescService>(service: S): Caller<S>;
  /** Drops the connection once its calls have ended. */
  disconnect(): void;
}

export function connect(address: string): Callers {
  const client = new Client(address, credentials.createInsecure(), {
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_http_proxy': 0,
    'grpc.enable_retries': 0,
    'grpc.enable_channelz': 0,
  });
  const callerOf = <S extends DescService>(service: S) =>
    Object.fromEntries(
      service.methods.map((method) => [method.localName, bind(client, method)]),
    ) as unknown as Caller<S>;
  return {
    locks: callerOf(LockService),
    counters: callerOf(CounterService),
    callerOf,
    disconnect: () => client.close(),
  };
}

function bind(client: Client, method: DescMethod) {
  const { path, requestSerialize: encode, responseDeserialize: decode } = methodDefinition(method);
  return (
    request: Record<string, unknown>,
    { metadata = {}, timeoutMs, signal }: CallOptions = {},
  ) => {
    const headers = new Metadata();
    for (const [name, value] of Object.entries(metadata)) headers.set(name, value);
    const options = timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs };
    if (method.methodKind !== 'unary') {
      const call = client.makeServerStreamRequest(path, encode, decode, request, headers, options);
      signal?.addEventListener('abort', () => call.cancel());
      return repliesOf(call);
    }
    return new Promise((resolve, reject) => {
      const call = client.makeUnaryRequest(
        path,
        encode,
        decode,
        request,
        headers,
        options,
        (error, reply) => (error ? reject(error) : resolve(reply)),
      );
      signal?.addEventListener('abort', () => call.cancel());
    });
  };
}

function repliesOf<T>(call: ClientReadableStream<T>): Replies<T> {
  const received: T[] = [];
  const waiting: (() => void)[] = [];
  const wake = () => waiting.splice(0).forEach((resume) => resume());
  let read = 0;
  let end: { error?: Error } | undefined;
  const finish = (error?: Error) => {
    end ??= { error };
    wake();
  };
  call.on('data', (reply: T) => {
    received.push(reply);
    wake();
  });
  // Replies that arrived with the failure are still in the stream's buffer.
  call.on('error', (error) => setImmediate(finish, error));
  call.on('end', () => setImmediate(finish));

  async function take(): Promise<T | undefined> {
    while (read === received.length && !end) await new Promise<void>((go) => waiting.push(go));
    if (read < received.length) return received[read++];
    if (end?.error) throw end.error;
    return undefined;
  }
  return {
    received,
    ended: new Promise((resolve) => call.on('status', (status) => setImmediate(resolve, status))),
    cancel: () => call.cancel(),
    async next() {
      const reply = await take();
      if (reply === undefined) throw new Error('the stream has ended');
      return reply;
    },
    async *[Symbol.asyncIterator]() {
      for (let reply = await take(); reply !== undefined; reply = await take()) yield reply;
    },
  };
}
