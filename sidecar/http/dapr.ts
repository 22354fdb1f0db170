// Dapr's lock API over HTTP: its paths, its JSON and its errors.
import type { ServerResponse } from 'node:http';
import { create, toJson } from '@bufbuild/protobuf';
import { invalid } from '../../core/input.ts';
import { Dapr } from '../../proto/gen/dapr/proto/runtime/v1/dapr_pb.ts';
import { methodPath } from '../../proto/grpc.ts';
import { decodeJson } from '../dispatch/decode.ts';
import type { Dispatcher } from '../dispatch/dispatcher.ts';
import type { Endpoint } from './endpoint.ts';
import { respondJson } from './replies.ts';

/** The SDKs wait for one of these before their first call. Returns whether it answered. */
export function answerDaprProbe(path: string, response: ServerResponse): boolean {
  if (path === '/v1.0/metadata') respondJson(response, 200, {});
  else if (/^\/v1\.0\/healthz(\/outbound)?$/.test(path)) response.writeHead(204).end();
  return response.headersSent;
}

export function daprEndpoint(dispatcher: Dispatcher, path: string): Endpoint | undefined {
  const [, verb, store] = /^\/v1\.0-alpha1\/(lock|unlock)\/([^/]+)$/.exec(path) ?? [];
  const method = verb === 'lock' ? Dapr.method.tryLockAlpha1 : Dapr.method.unlockAlpha1;
  const route = dispatcher.routes.get(methodPath(method));
  if (store === undefined || !route) return undefined;
  const { output } = route.method;
  return {
    route,
    decode: (body) => ({
      // A client written for a later Dapr may send more than these calls use.
      ...decodeJson(method.input, body, { ignoreUnknownFields: true }),
      storeName: decodeSegment(store),
    }),
    encode: (reply) =>
      toJson(output, create(output, reply), { alwaysEmitImplicit: true, enumAsInteger: true }),
    failure({ status, code, message }) {
      if (code === 'not_found') {
        return { status: 400, body: { errorCode: 'ERR_LOCK_STORE_NOT_FOUND', message } };
      }
      const failed = verb === 'lock' ? 'ERR_TRY_LOCK' : 'ERR_UNLOCK';
      const errorCode = code === 'invalid_argument' ? 'ERR_MALFORMED_REQUEST' : failed;
      return { status, body: { errorCode, message } };
    },
  };
}

function decodeSegment(segment: string): string {
  try {
    return decodeURIComponent(segment);
  } catch {
    throw invalid('the store name in the path is not valid percent-encoding');
  }
}
