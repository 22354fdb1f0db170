// Writes proto/openapi.yaml, which describes the sidecar's JSON calls, from the protos.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createFileRegistry, fromBinary, ScalarType } from '@bufbuild/protobuf';
import type { DescEnum, DescField, DescMessage, DescMethod, DescService } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { stringify } from 'yaml';
import { DEFAULT_PORTS } from '../cli/options.ts';
import { methodPath } from '../proto/grpc.ts';
import { shortNames } from '../sidecar/dispatch/json-fields.ts';
import { STATUSES } from '../sidecar/http/json-server.ts';

const ROOT = dirname(import.meta.dirname);

/** A request may be written in more ways than a reply is. */
type Direction = 'request' | 'reply';

const WELL_KNOWN: Record<string, object> = {
  'google.protobuf.Duration': { type: 'string', examples: ['30s'] },
  'google.protobuf.Timestamp': { type: 'string', format: 'date-time' },
  'google.protobuf.Struct': { type: 'object', additionalProperties: true },
};

const CALLER_HEADERS = {
  traceparent: 'W3C trace context. Its trace id is the default owner.',
  'tallylock-owner': 'The owner of the calling service, percent-encoded as UTF-8.',
  'tallylock-hold': 'The hold under which the calling service made its request.',
};

const schemas: Record<string, object> = {
  Error: {
    type: 'object',
    required: ['code', 'message'],
    properties: {
      code: { type: 'string', enum: [...Object.keys(STATUSES), 'unimplemented'] },
      message: { type: 'string' },
    },
  },
};

const reference = (name: string): object => ({ $ref: `#/components/schemas/${name}` });
const json = (schema: object): object => ({ 'application/json': { schema } });

/** The numbers are those of the fields of descriptor.proto that lead to the element. */
function commentOf(desc: DescService | DescMethod | DescMessage | DescField): string | undefined {
  const top = desc.kind === 'rpc' || desc.kind === 'field' ? desc.parent : desc;
  const { file } = top;
  const path =
    top.kind === 'service' ? [6, file.services.indexOf(top)] : [4, file.messages.indexOf(top)];
  if (desc.kind === 'rpc') path.push(2, desc.parent.methods.indexOf(desc));
  if (desc.kind === 'field') path.push(2, desc.parent.fields.indexOf(desc));
  const place = file.proto.sourceCodeInfo?.location.find((one) => `${one.path}` === `${path}`);
  const text = place?.leadingComments.replace(/\s+/g, ' ').trim();
  const inJson = (name: string): string =>
    name.replace(/_(.)/g, (_, next: string) => next.toUpperCase());
  return (
    text?.replace(/\b[a-z]+(_[a-z]+)+\b/g, (name) => (name in STATUSES ? name : inJson(name))) ||
    undefined
  );
}

function enumSchema(desc: DescEnum, direction: Direction): object {
  const names = desc.values.map(({ name }) => name);
  return { type: 'string', enum: direction === 'reply' ? names : [...shortNames(desc), ...names] };
}

function valueSchema(field: DescField, direction: Direction): object {
  if (field.fieldKind === 'map') throw new Error(`${field} is a map, which has no schema here`);
  if (field.enum) return enumSchema(field.enum, direction);
  if (field.message) {
    return WELL_KNOWN[field.message.typeName] ?? messageSchema(field.message, direction);
  }
  switch (field.scalar) {
    case ScalarType.STRING:
      return { type: 'string' };
    case ScalarType.BOOL:
      return { type: 'boolean' };
    case ScalarType.INT32:
      return { type: 'integer', format: 'int32' };
    case ScalarType.INT64:
      return { type: direction === 'reply' ? 'string' : ['integer', 'string'], format: 'int64' };
    default:
      throw new Error(`the type of ${field} has no schema here`);
  }
}

function messageSchema(message: DescMessage, direction: Direction): object {
  const properties = message.fields.map((field) => {
    const value = valueSchema(field, direction);
    const schema = field.fieldKind === 'list' ? { type: 'array', items: value } : value;
    return [field.jsonName, { ...schema, description: commentOf(field) }];
  });
  const alwaysSent = message.fields.filter(
    ({ fieldKind, proto, oneof }) => fieldKind !== 'message' && !proto.proto3Optional && !oneof,
  );
  schemas[message.name] = {
    type: 'object',
    description: commentOf(message),
    ...(direction === 'request'
      ? { additionalProperties: false }
      : alwaysSent.length > 0 && { required: alwaysSent.map(({ jsonName }) => jsonName) }),
    properties: Object.fromEntries(properties),
  };
  return reference(message.name);
}

function operation(method: DescMethod): object {
  const headers = method.name === 'Acquire' ? Object.entries(CALLER_HEADERS) : undefined;
  return {
    operationId: `${method.parent.name}_${method.name}`,
    tags: [method.parent.name],
    description: commentOf(method),
    parameters: headers?.map(([name, description]) => ({
      name,
      in: 'header',
      description,
      schema: { type: 'string' },
    })),
    requestBody: { required: true, content: json(messageSchema(method.input, 'request')) },
    responses: {
      200: { description: 'The outcome.', content: json(messageSchema(method.output, 'reply')) },
      default: { $ref: '#/components/responses/Error' },
    },
  };
}

// The generated code has no comments, so the descriptors come from buf.
const built = execFileSync(join(ROOT, 'node_modules/.bin/buf'), ['build', '-o', '-'], {
  cwd: ROOT,
});
const services = [...createFileRegistry(fromBinary(FileDescriptorSetSchema, built)).files]
  .flatMap((file) => file.services)
  .filter(({ typeName }) => typeName.startsWith('tallylock.'));
const paths = services
  .flatMap(({ methods }) => methods)
  .filter(({ methodKind }) => methodKind === 'unary')
  .map((method) => [methodPath(method), { post: operation(method) }]);

const document = {
  openapi: '3.1.0',
  info: {
    title: 'Tallylock',
    version: 'v1',
    description: "The sidecar's calls as JSON over HTTP. The streams need gRPC.",
    license: { name: 'Apache-2.0', identifier: 'Apache-2.0' },
  },
  servers: [{ url: `http://127.0.0.1:${DEFAULT_PORTS.http}` }],
  tags: services.map((service) => ({ name: service.name, description: commentOf(service) })),
  paths: Object.fromEntries(paths),
  components: {
    responses: {
      Error: { description: 'Bad input, or a failure.', content: json(reference('Error')) },
    },
    schemas,
  },
};
const text = stringify(document, { lineWidth: 100, aliasDuplicateObjects: false });
writeFileSync(
  join(ROOT, 'proto/openapi.yaml'),
  `# Generated from the protos by \`npm run generate\`.\n${text}`,
);
