// The unary calls as JSON over HTTP: ours in proto3 JSON, and Dapr's in its own dialect.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { create, toJson } from '@bufbuild/protobuf';
import { quote, type ErrorCode, type TallylockError } from '../../core/errors.ts';
import { answerDaprProbe, daprEndpoint } from './dapr.ts';
import { decodeJson } from '../dispatch/decode.ts';
import { OpenCall, type Dispatcher } from '../dispatch/dispatcher.ts';
import type { Endpoint, Failure } from './endpoint.ts';
import { pathOf, respondJson, serveHttp, signOfBrowser } from './replies.ts';
import { MAX_MESSAGE_BYTES } from '../limits.ts';
import { LOOPBACK, type Listener } from '../listen.ts';

export const STATUSES: Record<ErrorCode, number> = {
  canceled: 499,
  invalid_argument: 400,
  deadline_exceeded: 504,
  not_found: 404,
  already_exists: 409,
  permission_denied: 403,
  resource_exhausted: 429,
  failed_precondition: 400,
  out_of_range: 400,
  internal: 500,
  unavailable: 503,
};

export function serveJson(dispatcher: Dispatcher, port: number): Promise<Listener> {
  return serveHttp({ host: LOOPBACK, port, flag: '--http-port' }, (request, response) => {
    // What is left to fail is a caller who hangs up in the middle of its request.
    handle(dispatcher, request, response).catch(() => response.destroy());
  });
}

async function handle(
  dispatcher: Dispatcher,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const call = new OpenCall(request.headers);
  response.on('close', () => call.cancel());
  const path = pathOf(request);
  const endpoint = ownEndpoint(dispatcher, path) ?? daprEndpoint(dispatcher, path);
  const fail = (status: number, code: Failure['code'], message: string): void => {
    const failure = { status, code, message };
    const shaped = endpoint?.failure?.(failure) ?? { status, body: { code, message } };
    respondJson(response, shaped.status, shaped.body);
  };

  const sign = signOfBrowser(request);
  if (sign) return fail(403, 'permission_denied', `web pages may not call the sidecar: ${sign}`);
  if (request.method === 'GET' && answerDaprProbe(path, response)) return;
  if (!endpoint) {
    const example = 'POST /tallylock.v1.LockService/Acquire';
    return fail(404, 'not_found', `there is no call at ${quote(path)}; try ${example}`);
  }
  const { route } = endpoint;
  if (route.method.methodKind !== 'unary') {
    return fail(501, 'unimplemented', `${route.name} is a stream; call it over gRPC`);
  }
  if (request.method !== 'POST') {
    response.setHeader('allow', 'POST');
    return fail(405, 'unimplemented', `${route.name} is called with POST`);
  }
  // A form can post the other common types without the browser asking us first.
  if (!/^application\/json\s*(;|$)/i.test(request.headers['content-type'] ?? '')) {
    return fail(415, 'invalid_argument', 'send the header Content-Type: application/json');
  }
  const body = await readBody(request);
  if (!body) {
    return fail(413, 'resource_exhausted', `a body has at most ${MAX_MESSAGE_BYTES} bytes`);
  }
  await dispatcher
    .dispatch(route, () => endpoint.decode(body), call)
    .then(
      (reply) => respondJson(response, 200, endpoint.encode(reply)),
      ({ code, message }: TallylockError) => fail(STATUSES[code], code, message),
    );
}

function ownEndpoint(dispatcher: Dispatcher, path: string): Endpoint | undefined {
  const route = path.startsWith('/tallylock.') ? dispatcher.routes.get(path) : undefined;
  if (!route) return undefined;
  const { input, output } = route.method;
  return {
    route,
    decode: (body) => decodeJson(input, body),
    encode: (reply) => toJson(output, create(output, reply), { alwaysEmitImplicit: true }),
  };
}

/** Gives nothing for a body over the limit, whose rest is then read and dropped. */
function readBody(request: IncomingMessage): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    request.on('data', (chunk: Buffer) => {
      size += chunk.length;
      if (size <= MAX_MESSAGE_BYTES) chunks.push(chunk);
      else resolve(undefined);
    });
    request.on('end', () => resolve(Buffer.concat(chunks))).on('error', reject);
  });
}
