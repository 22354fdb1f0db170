import { CounterService } from '../proto/gen/tallylock/v1/counter_pb.ts';
import { LockService } from '../proto/gen/tallylock/v1/lock_pb.ts';
import { SidecarService } from '../proto/gen/tallylock/v1/sidecar_pb.ts';
import { serviceDefinition, type GrpcService } from '../proto/grpc.ts';

export const LOCKS: GrpcService<typeof LockService> = serviceDefinition(LockService);
export const COUNTERS: GrpcService<typeof CounterService> = serviceDefinition(CounterService);
export const SIDECAR: GrpcService<typeof SidecarService> = serviceDefinition(SidecarService);
