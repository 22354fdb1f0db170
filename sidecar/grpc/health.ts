// gRPC's health protocol.
import type { TallylockError } from '../../core/errors.ts';
import {
  Health,
  HealthCheckRequestSchema,
  HealthCheckResponse_ServingStatus as Serving,
} from '../../proto/gen/grpc/health/v1/health_pb.ts';
import { serviceDefinition } from '../../proto/grpc.ts';
import { decodeBinary } from '../dispatch/decode.ts';
import type { GrpcCall, GrpcRoute } from './call.ts';
import { LatestWriter } from '../latest-writer.ts';

interface Answer {
  readonly status: Serving;
}

export interface HealthService {
  /** By path. */
  readonly routes: ReadonlyMap<string, GrpcRoute>;
  setServing(serving: boolean): void;
  /** An open watch would keep its connection from closing gracefully. */
  endWatches(): void;
}

export function healthService(services: readonly string[]): HealthService {
  const watchers = new Map<GrpcCall<Answer>, { writer: LatestWriter<Answer>; known: boolean }>();
  let answer: Answer = { status: Serving.NOT_SERVING };

  function check(call: GrpcCall<Answer>, known: boolean): void {
    if (!known) {
      return call.end({ code: 'not_found', message: `the services are ${services.join(', ')}` });
    }
    call.write(answer);
    call.end();
  }

  function watch(call: GrpcCall<Answer>, known: boolean): void {
    const writer = new LatestWriter(call);
    watchers.set(call, { writer, known });
    call.onOver = () => watchers.delete(call);
    writer.send(known ? answer : { status: Serving.SERVICE_UNKNOWN });
  }

  const methods = serviceDefinition(Health);
  const route = (handle: typeof check): GrpcRoute => ({
    encode: methods.check.responseSerialize,
    serve: (call: GrpcCall<Answer>) =>
      call.readOne((bytes) => {
        try {
          const { service } = decodeBinary(HealthCheckRequestSchema, bytes);
          handle(call, service === '' || services.includes(service));
        } catch (error) {
          call.end(error as TallylockError);
        }
      }),
  });

  return {
    routes: new Map([
      [methods.check.path, route(check)],
      [methods.watch.path, route(watch)],
    ]),
    setServing(serving) {
      answer = { status: serving ? Serving.SERVING : Serving.NOT_SERVING };
      for (const { writer, known } of watchers.values()) if (known) writer.send(answer);
    },
    endWatches() {
      for (const [call, { writer }] of watchers) {
        writer.flush();
        call.end();
      }
    },
  };
}
