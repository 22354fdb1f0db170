// gRPC, straight on Node's HTTP/2. The server of grpc-js gives no way to lift Node's limit on
// cancelled streams, and takes twice the memory for each open one.
import { createServer, type Http2Server, type ServerHttp2Session } from 'node:http2';
import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Message } from '@bufbuild/protobuf';
import { quote, type TallylockError } from '../../core/errors.ts';
import { Health } from '../../proto/gen/grpc/health/v1/health_pb.ts';
import { methodDefinition } from '../../proto/grpc.ts';
import { decodeBinary } from '../dispatch/decode.ts';
import { OpenCall, type Dispatcher, type Reply, type Route } from '../dispatch/dispatcher.ts';
import { GrpcCall, type GrpcRoute } from './call.ts';
import { healthService } from './health.ts';
import { LatestWriter } from '../latest-writer.ts';
import {
  CLOSE_GRACE_MS,
  listenOnPort,
  listenOnSocket,
  LOOPBACK,
  type Listener,
} from '../listen.ts';
import { reflectionRoutes } from './reflection.ts';

/**
 * Past any of these limits Node cuts off calls or the whole connection, and with it every attached
 * hold. But cancelling a `Hold` is an ordinary way to release it, and admission bounds the memory.
 */
const NO_LIMITS = {
  maxSessionMemory: 2 ** 32 - 1,
  streamResetBurst: 2 ** 32 - 1,
  streamResetRate: 2 ** 32 - 1,
};

const NO_BYTES = Buffer.alloc(0);

const PROTOBUF = /^application\/grpc(\+proto)?\s*(;|$)/i;

export interface GrpcListener extends Listener {
  setServing(serving: boolean): void;
}

export async function serveGrpc(
  dispatcher: Dispatcher,
  port: number,
  socketPath: string | undefined,
): Promise<GrpcListener> {
  const services = [...new Set([...dispatcher.routes.values()].map(({ method }) => method.parent))];
  const health = healthService(services.map(({ typeName }) => typeName));
  const routes = new Map([...health.routes, ...reflectionRoutes([...services, Health])]);
  for (const [path, route] of dispatcher.routes) routes.set(path, dispatched(dispatcher, route));

  const sessions = new Set<ServerHttp2Session>();
  const sockets = new Set<Socket>();
  const newServer = (): Http2Server =>
    createServer(NO_LIMITS)
      .on('stream', (stream, headers) => accept(routes, stream, headers))
      .on('session', (session) => keepWhileOpen(sessions, session))
      .on('connection', (socket: Socket) => keepWhileOpen(sockets, socket));
  const [tcp, unix] = [newServer(), newServer()];
  const close = async (): Promise<void> => {
    const closed = [tcp, unix].map((server) => new Promise((resolve) => server.close(resolve)));
    health.endWatches();
    for (const session of sessions) session.close();
    const force = setTimeout(() => sockets.forEach((socket) => socket.destroy()), CLOSE_GRACE_MS);
    await Promise.all(closed);
    clearTimeout(force);
  };
  try {
    const bound = await listenOnPort(tcp, LOOPBACK, port, '--grpc-port');
    if (socketPath !== undefined) await listenOnSocket(unix, socketPath);
    return { port: bound, close, setServing: health.setServing };
  } catch (error) {
    await close();
    throw error;
  }
}

function keepWhileOpen<T extends NodeJS.EventEmitter>(open: Set<T>, member: T): void {
  open.add(member);
  member.once('close', () => open.delete(member));
}

function accept(
  routes: ReadonlyMap<string, GrpcRoute>,
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
): void {
  // A stream that fails also closes, which is what ends its call.
  stream.on('error', ignore);
  if (!PROTOBUF.test(headers['content-type'] ?? '')) {
    if (!stream.closed && !stream.destroyed)
      stream.respond({ ':status': 415 }, { endStream: true });
    return;
  }
  const route = routes.get(headers[':path'] ?? '') ?? UNKNOWN;
  route.serve(new GrpcCall(stream, headers, route.encode), headers);
}

function ignore(): void {}

const UNKNOWN: GrpcRoute = {
  encode: () => new Uint8Array(),
  serve: (call, { ':path': path = '' }) =>
    call.end({ code: 'unimplemented', message: `there is no method ${quote(path)}` }),
};

function dispatched(dispatcher: Dispatcher, route: Route): GrpcRoute {
  const { responseSerialize, responseStream } = methodDefinition(route.method);
  return {
    encode: responseSerialize,
    serve(call: GrpcCall<Reply>, headers) {
      const open = new OpenCall(headers);
      call.onOver = open.cancel.bind(open);
      call.readOne((bytes) => {
        // A stream keeps this function, and the bytes would keep all that was read with them.
        const decode = (): Message => {
          const request = decodeBinary(route.method.input, bytes);
          bytes = NO_BYTES;
          return request;
        };
        const writer = new LatestWriter(call);
        const send = responseStream ? writer.send.bind(writer) : undefined;
        finish(call, writer, dispatcher.dispatch(route, decode, open, send), !send);
      });
    },
  };
}

/** Its closures are made here, where they cannot keep the request's bytes alive. */
function finish(
  call: GrpcCall<Reply>,
  writer: LatestWriter<Reply>,
  outcome: Promise<Reply>,
  isUnary: boolean,
): void {
  const end = (failure?: TallylockError): void => {
    writer.flush();
    call.end(failure);
  };
  outcome.then((reply) => {
    if (isUnary) writer.send(reply);
    end();
  }, end);
}
