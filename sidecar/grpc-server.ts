import { createServer } from 'node:net';
import type { Message } from '@bufbuild/protobuf';
import {
  Server,
  ServerCredentials,
  status,
  type sendUnaryData,
  type ServerUnaryCall,
  type ServerWritableStream,
  type StatusObject,
} from '@grpc/grpc-js';
import type { ErrorCode, TallylockError } from '../core/errors.ts';
import { Health } from '../proto/gen/grpc/health/v1/health_pb.ts';
import { methodDefinition, serviceDefinition } from '../proto/grpc.ts';
import { decodeBinary } from './decode.ts';
import { OpenCall, type Dispatcher, type Reply, type Route } from './dispatcher.ts';
import { healthService } from './health.ts';
import { LatestWriter } from './latest-writer.ts';
import { MAX_MESSAGE_BYTES } from './limits.ts';
import { CLOSE_GRACE_MS, listenOnPort, listenOnSocket, LOOPBACK, type Listener } from './listen.ts';
import { addReflection } from './reflection.ts';

const STATUSES: Record<ErrorCode, status> = {
  canceled: status.CANCELLED,
  invalid_argument: status.INVALID_ARGUMENT,
  deadline_exceeded: status.DEADLINE_EXCEEDED,
  not_found: status.NOT_FOUND,
  already_exists: status.ALREADY_EXISTS,
  permission_denied: status.PERMISSION_DENIED,
  resource_exhausted: status.RESOURCE_EXHAUSTED,
  failed_precondition: status.FAILED_PRECONDITION,
  out_of_range: status.OUT_OF_RANGE,
  internal: status.INTERNAL,
  unavailable: status.UNAVAILABLE,
};

export interface GrpcListener extends Listener {
  setServing(serving: boolean): void;
}

export async function serveGrpc(
  dispatcher: Dispatcher,
  port: number,
  socketPath: string | undefined,
): Promise<GrpcListener> {
  const server = new Server({
    'grpc.max_receive_message_length': MAX_MESSAGE_BYTES,
    'grpc.enable_channelz': 0,
  });
  for (const [path, route] of dispatcher.routes) {
    const { responseSerialize, responseStream } = methodDefinition(route.method);
    const handler = (responseStream ? streaming : unary)(dispatcher, route);
    const type = responseStream ? 'serverStream' : 'unary';
    server.register(
      path,
      handler,
      responseSerialize,
      (bytes) => decodeOrExplain(route, bytes),
      type,
    );
  }
  const services = [...new Set([...dispatcher.routes.values()].map(({ method }) => method.parent))];
  const names = services.map(({ typeName }) => typeName);
  const { check, watch, setServing, endWatches } = healthService(names);
  server.addService(serviceDefinition(Health), { check, watch });
  addReflection(server, [...services, Health]);

  // Listeners of our own give errors that name the cause, where `bindAsync` logs and hides it.
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  const tcp = createServer((socket) => injector.injectConnection(socket));
  const unix = createServer((socket) => injector.injectConnection(socket));
  const close = async (): Promise<void> => {
    // On Node 24 `tryShutdown` calls back before the last replies are out, so wait for the sockets.
    const closed = [tcp, unix].map((listener) => new Promise((resolve) => listener.close(resolve)));
    endWatches();
    server.tryShutdown(() => {});
    let force: NodeJS.Timeout | undefined;
    const overdue = new Promise((resolve) => (force = setTimeout(resolve, CLOSE_GRACE_MS)));
    await Promise.race([Promise.all(closed), overdue]);
    server.forceShutdown();
    clearTimeout(force);
  };
  try {
    const bound = await listenOnPort(tcp, LOOPBACK, port, '--grpc-port');
    if (socketPath !== undefined) await listenOnSocket(unix, socketPath);
    return { port: bound, close, setServing };
  } catch (error) {
    await close();
    throw error;
  }
}

type Decoded = Message | TallylockError;
type Incoming = ServerUnaryCall<Decoded, Reply>;

/** The dispatcher throws the error later. Thrown here, grpc-js would call it an internal one. */
function decodeOrExplain(route: Route, bytes: Buffer): Decoded {
  try {
    return decodeBinary(route.method.input, bytes);
  } catch (error) {
    return error as TallylockError;
  }
}

function unary(dispatcher: Dispatcher, route: Route) {
  return (incoming: Incoming, respond: sendUnaryData<Reply>): void => {
    dispatcher.dispatch(route, requestOf(incoming), open(incoming)).then(
      (reply) => respond(null, reply),
      (error: TallylockError) => respond(toStatus(error)),
    );
  };
}

function streaming(dispatcher: Dispatcher, route: Route) {
  return (stream: ServerWritableStream<Decoded, Reply>): void => {
    const writer = new LatestWriter<Reply>(stream);
    const send = (reply: Reply): void => writer.send(reply);
    dispatcher.dispatch(route, requestOf(stream), open(stream), send).then(
      () => {
        writer.flush();
        stream.end();
      },
      (error: TallylockError) => {
        writer.flush();
        stream.emit('error', toStatus(error));
      },
    );
  };
}

function open(incoming: Incoming): OpenCall {
  const call = new OpenCall(incoming.metadata.get('traceparent').join());
  incoming.on('cancelled', () => call.cancel());
  return call;
}

function requestOf({ request }: Incoming): () => Message {
  return () => {
    if (request instanceof Error) throw request;
    return request;
  };
}

function toStatus({ code, message }: TallylockError): Partial<StatusObject> {
  return { code: STATUSES[code], details: message };
}
