// The path and the codecs of each generated method, for servers and clients alike.
import {
  create,
  fromBinary,
  toBinary,
  type DescMessage,
  type DescMethod,
  type DescService,
  type MessageInitShape,
  type MessageShape,
} from '@bufbuild/protobuf';

/** Fits grpc-js's `MethodDefinition`. A message is sent from its fields, and received whole. */
export interface GrpcMethod<M extends DescMethod = DescMethod> {
  readonly path: string;
  readonly requestStream: boolean;
  readonly responseStream: boolean;
  readonly requestSerialize: (request: MessageInitShape<M['input']>) => Buffer;
  readonly requestDeserialize: (bytes: Buffer) => MessageShape<M['input']>;
  readonly responseSerialize: (response: MessageInitShape<M['output']>) => Buffer;
  readonly responseDeserialize: (bytes: Buffer) => MessageShape<M['output']>;
}

export type GrpcService<S extends DescService> = {
  readonly [Name in keyof S['method']]: GrpcMethod<S['method'][Name]>;
};

/** The same for gRPC and for JSON over HTTP. */
export function methodPath(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}

export function methodDefinition<M extends DescMethod>(method: M): GrpcMethod<M> {
  const { input, output, methodKind } = method;
  return {
    path: methodPath(method),
    requestStream: methodKind === 'client_streaming' || methodKind === 'bidi_streaming',
    responseStream: methodKind === 'server_streaming' || methodKind === 'bidi_streaming',
    requestSerialize: (request) => encode<M['input']>(input, request),
    requestDeserialize: (bytes) => fromBinary<M['input']>(input, bytes),
    responseSerialize: (response) => encode<M['output']>(output, response),
    responseDeserialize: (bytes) => fromBinary<M['output']>(output, bytes),
  };
}

/** Keyed by the methods' local names, such as `acquire`. */
export function serviceDefinition<S extends DescService>(service: S): GrpcService<S> {
  const entries = service.methods.map((method) => [method.localName, methodDefinition(method)]);
  return Object.fromEntries(entries) as GrpcService<S>;
}

function encode<D extends DescMessage>(schema: D, fields: MessageInitShape<D>): Buffer {
  const bytes = toBinary(schema, create(schema, fields));
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}
