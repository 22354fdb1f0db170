// Server reflection. Few sidecars are ever asked, so the library is loaded by the first question.
import { EventEmitter } from 'node:events';
import { createRequire } from 'node:module';
import { toBinary, type DescFile, type DescService } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import type { MethodDefinition } from '@grpc/grpc-js';
import type * as Reflection from '@grpc/reflection';
import { quote } from '../../core/errors.ts';
import type { GrpcCall, GrpcRoute } from './call.ts';

const PATHS = ['v1', 'v1alpha'].map(
  (version) => `/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`,
);

/** As much of a grpc-js stream as the library uses. */
interface Conversation extends EventEmitter {
  write(reply: unknown): void;
}

interface Method extends MethodDefinition<unknown, unknown> {
  readonly handle: (conversation: Conversation) => void;
}

export function reflectionRoutes(services: readonly DescService[]): [string, GrpcRoute][] {
  let methods: Map<string, Method> | undefined;
  return PATHS.map((path) => {
    const method = (): Method => (methods ??= load(services)).get(path) as Method;
    const route: GrpcRoute = {
      encode: (reply) => method().responseSerialize(reply),
      serve: (call: GrpcCall<unknown>) => converse(method, call),
    };
    return [path, route];
  });
}

function converse(method: () => Method, call: GrpcCall<unknown>): void {
  const ask = (bytes: Buffer): void => {
    const conversation = Object.assign(new EventEmitter(), { write: call.write.bind(call) });
    try {
      method().handle(conversation);
      conversation.emit('data', method().requestDeserialize(bytes));
    } catch (error) {
      call.end({ code: 'internal', message: `reflection failed: ${quote(String(error))}` });
    }
  };
  call.readEach(ask, () => call.end());
}

function load(services: readonly DescService[]): Map<string, Method> {
  const library = createRequire(import.meta.url)('@grpc/reflection') as typeof Reflection;
  const files = new Set(services.flatMap(({ file }) => withImports(file)));
  const fileDescriptorProtos = [...files].map(({ proto }) =>
    Buffer.from(toBinary(FileDescriptorProtoSchema, proto)),
  );
  const methods = new Map<string, Method>();
  new library.ReflectionService({
    all: {
      format: 'Protocol Buffer 3 DescriptorProto',
      type: {},
      fileDescriptorProtos,
    },
  } as unknown as ConstructorParameters<typeof library.ReflectionService>[0]).addToServer({
    addService(definitions, handlers) {
      for (const [name, definition] of Object.entries(definitions)) {
        const handle = handlers[name] as unknown as Method['handle'];
        methods.set(definition.path, { ...definition, handle });
      }
    },
  });
  return methods;
}

function withImports(file: DescFile): DescFile[] {
  return [file, ...file.dependencies.flatMap(withImports)];
}
