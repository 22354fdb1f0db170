// Server reflection. Few sidecars are ever asked, so the library is loaded by the first question.
import { createRequire } from 'node:module';
import { toBinary, type DescFile, type DescService } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import type {
  handleBidiStreamingCall,
  MethodDefinition,
  Server,
  ServerDuplexStream,
} from '@grpc/grpc-js';
import type * as Reflection from '@grpc/reflection';

const PATHS = ['v1', 'v1alpha'].map(
  (version) => `/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`,
);

interface Method extends MethodDefinition<unknown, unknown> {
  readonly handle: handleBidiStreamingCall<unknown, unknown>;
}

export function addReflection(server: Server, services: readonly DescService[]): void {
  let methods: Map<string, Method> | undefined;
  for (const path of PATHS) {
    const method = (): Method => (methods ??= load(services)).get(path) as Method;
    server.register(
      path,
      (stream: ServerDuplexStream<unknown, unknown>) => method().handle(stream),
      (response) => method().responseSerialize(response),
      (bytes) => method().requestDeserialize(bytes),
      'bidi',
    );
  }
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
        methods.set(definition.path, { ...definition, handle: handlers[name] as Method['handle'] });
      }
    },
  });
  return methods;
}

function withImports(file: DescFile): DescFile[] {
  return [file, ...file.dependencies.flatMap(withImports)];
}
