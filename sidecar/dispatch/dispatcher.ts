// The one way from a transport to a handler: admission, then the call, then its metrics and log.
import type { IncomingHttpHeaders } from 'node:http';
import type { DescMethod, DescService, Message } from '@bufbuild/protobuf';
import { StoreError, TallylockError } from '../../core/errors.ts';
import { DISCONNECTED } from '../../core/locks/api.ts';
import type { Log } from '../../core/runtime.ts';
import { methodPath } from '../../proto/grpc.ts';
import type { Admission, Place, Pool } from './admission.ts';
import type { Call, Handlers, Response } from './handlers.ts';
import { MAX_ERROR_BYTES } from '../limits.ts';
import type { Metrics } from '../metrics.ts';
import type { Pacer } from './pacer.ts';
import type { Readiness } from '../readiness.ts';
import { callerHeaders, type CallerHeaders } from './headers.ts';

export type Reply = Response<DescMethod>;
type Send = (reply: Reply) => void;

export interface Route {
  readonly method: DescMethod;
  /** As in logs and metrics: `LockService/Acquire`. */
  readonly name: string;
  readonly handler: (request: Message, call: Call, send?: Send) => Promise<Reply | void>;
}

/** A call as its transport sees it. */
export class OpenCall implements Call {
  readonly caller: CallerHeaders;
  readonly #startedAt = performance.now();
  readonly #controller = new AbortController();
  #over = false;
  canceled = false;
  /** Costs less than a listener on the signal. */
  onCancel: (() => void) | undefined;

  constructor(headers: IncomingHttpHeaders) {
    this.caller = callerHeaders(headers);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  elapsedMs(): number {
    return performance.now() - this.#startedAt;
  }

  /** The caller is gone. Transports also report this after a reply, when it means nothing. */
  cancel(disconnected = false): void {
    if (this.#over || this.canceled) return;
    this.canceled = true;
    this.onCancel?.();
    this.#controller.abort(disconnected ? DISCONNECTED : CANCELED);
  }

  finish(): void {
    this.#over = true;
  }
}

const CANCELED = new TallylockError('canceled', 'the caller cancelled the call');

/** Dapr's SDKs would hide the store's error behind a minute of polling `GetMetadata`. */
const WITHOUT_STORE = new Set(['GetMetadata', 'Describe']);

export interface DispatcherParts {
  readonly admission: Admission;
  readonly readiness: Pick<Readiness, 'storeTime'>;
  readonly pacer: Pacer;
  readonly metrics: Metrics;
  readonly log: Log;
}

export class Dispatcher {
  /** By path. */
  readonly routes = new Map<string, Route>();
  readonly #parts: DispatcherParts;

  constructor(parts: DispatcherParts) {
    this.#parts = parts;
  }

  add<S extends DescService>(service: S, handlers: Handlers<S>): void {
    for (const method of service.methods) {
      const handler = handlers[method.localName] as unknown as Route['handler'];
      this.routes.set(methodPath(method), {
        method,
        name: `${service.name}/${method.name}`,
        handler: handler.bind(handlers),
      });
    }
  }

  /** Fails only with a `TallylockError` that is fit to send. Streams reply through `send`. */
  async dispatch(route: Route, decode: () => Message, call: OpenCall, send?: Send): Promise<Reply> {
    const { admission, readiness, pacer, metrics, log } = this.#parts;
    let place: Place | undefined;
    let pool: Pool | undefined;
    let names: Names | undefined;
    try {
      let request: Message | undefined = decode();
      names = namesIn(request);
      const taken = (place = admission.enter(route.method, request));
      pool = place.pool;
      call.onCancel = () => admission.abandon(taken);
      if (!WITHOUT_STORE.has(route.method.name)) await readiness.storeTime();
      // A release is carried out even if its caller did not stay for the answer.
      if (pool !== 'upkeep') {
        await pacer.turn(place.subjects[0]);
        if (call.canceled) throw CANCELED;
      }
      const replying = route.handler(request, call, send);
      // A stream may last for days.
      request = undefined;
      const reply = await replying;
      metrics.callEnded(route.name, 'ok', pool, call.elapsedMs());
      log.debug(logFields(route, names, call), 'call');
      return reply ?? {};
    } catch (thrown) {
      const error = presentable(thrown, call);
      metrics.callEnded(route.name, error.code, pool, call.elapsedMs());
      const fields = { ...logFields(route, names, call), code: error.code, error: error.message };
      if (error.code === 'internal') log.error({ ...fields, err: thrown }, 'call failed');
      else if (thrown instanceof StoreError) log.warn(fields, 'call failed');
      // An overloaded sidecar must not also drown in its own log.
      else if (error.code === 'canceled' || (names && !pool)) log.debug(fields, 'call');
      else log.info(fields, 'call refused');
      throw error;
    } finally {
      call.finish();
      if (place) admission.leave(place);
    }
  }
}

interface Names {
  readonly lock?: string;
  readonly counter?: string;
}

function namesIn({ lock, counter }: Message & Names): Names {
  return { lock: lock?.slice(0, 80) || undefined, counter: counter?.slice(0, 80) || undefined };
}

function logFields(route: Route, names: Names | undefined, call: Call): object {
  return {
    method: route.name,
    traceId: call.caller.traceId,
    ...names,
    elapsedMs: Math.round(call.elapsedMs()),
  };
}

function presentable(thrown: unknown, call: OpenCall): TallylockError {
  if (!(thrown instanceof TallylockError)) {
    if (call.canceled && thrown instanceof Error && thrown.name === 'AbortError') {
      return CANCELED;
    }
    return new TallylockError('internal', 'the sidecar met a fault of its own; see its log');
  }
  // The trip through UTF-8 also mends half a surrogate pair, which gRPC could not encode.
  const bytes = Buffer.from(thrown.message);
  const cut = bytes.length > MAX_ERROR_BYTES ? '…' : '';
  return new TallylockError(thrown.code, bytes.toString('utf8', 0, MAX_ERROR_BYTES) + cut);
}
