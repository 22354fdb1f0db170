// gRPC's health protocol. The package grpc-health-check would load a proto parser into every
// sidecar, and the descriptors that it gives to reflection are ones that grpcurl rejects.
import type { Writable } from 'node:stream';
import { status, type handleServerStreamingCall, type handleUnaryCall } from '@grpc/grpc-js';
import {
  HealthCheckResponse_ServingStatus as Serving,
  type HealthCheckRequest,
} from '../proto/gen/grpc/health/v1/health_pb.ts';
import { LatestWriter } from './latest-writer.ts';

interface Answer {
  readonly status: Serving;
}

export interface HealthService {
  readonly check: handleUnaryCall<HealthCheckRequest, Answer>;
  readonly watch: handleServerStreamingCall<HealthCheckRequest, Answer>;
  setServing(serving: boolean): void;
  /** An open watch would keep its connection from closing gracefully. */
  endWatches(): void;
}

export function healthService(services: readonly string[]): HealthService {
  const isKnown = ({ service }: HealthCheckRequest): boolean =>
    service === '' || services.includes(service);
  const watchers = new Map<LatestWriter<Answer>, { stream: Writable; known: boolean }>();
  let answer: Answer = { status: Serving.NOT_SERVING };
  return {
    check({ request }, respond) {
      if (isKnown(request)) respond(null, answer);
      else respond({ code: status.NOT_FOUND, details: `the services are ${services.join(', ')}` });
    },
    watch(stream) {
      const writer = new LatestWriter<Answer>(stream);
      const known = isKnown(stream.request);
      watchers.set(writer, { stream, known });
      stream.on('cancelled', () => watchers.delete(writer));
      writer.send(known ? answer : { status: Serving.SERVICE_UNKNOWN });
    },
    setServing(serving) {
      answer = { status: serving ? Serving.SERVING : Serving.NOT_SERVING };
      for (const [writer, { known }] of watchers) if (known) writer.send(answer);
    },
    endWatches() {
      for (const [writer, { stream }] of watchers) {
        writer.flush();
        stream.end();
      }
    },
  };
}
