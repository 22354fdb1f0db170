// The CustomResourceDefinitions, built from the schema that `tallylock apply` uses.
import { z } from 'zod';
import { SPECS, type Kind } from '../core/manifests/schema.ts';
import { GROUP, VERSION } from '../core/manifests/resource.ts';

export type JsonSchema = z.core.JSONSchema.JSONSchema;

export const KINDS: readonly Kind[] = ['Lock', 'Counter', 'Store'];

export const DESCRIPTIONS: Record<Kind, string> = {
  Lock: 'A Lock declares a category, such as orders. Each key under it is locked on its own.',
  Counter: 'A Counter declares a category, such as projects. Each key is counted on its own.',
  Store:
    'A Store holds the AWS settings of a pair of tables with their stream and queues. ' +
    'A namespace needs one only to depart from the defaults.',
};

const field = (type: JsonSchema['type'], description: string): JsonSchema => ({
  type,
  description,
  format: type === 'integer' ? 'int64' : undefined,
});

const condition: JsonSchema = {
  type: 'object',
  required: ['type', 'status'],
  properties: {
    type: field('string', 'Ready, Reconciling or Stalled.'),
    status: { ...field('string', 'Whether it holds.'), enum: ['True', 'False', 'Unknown'] },
    reason: field('string', 'The cause in one word, for programs.'),
    message: field('string', 'The cause, for people.'),
    lastTransitionTime: { ...field('string', 'When status last changed.'), format: 'date-time' },
    observedGeneration: field('integer', 'The generation that this condition describes.'),
  },
};

const commonStatus = {
  observedGeneration: field('integer', 'The generation that the operator last acted on.'),
  conditions: {
    ...field(
      'array',
      'Ready: in effect. Reconciling: on its way. Stalled: someone must mend what the message names.',
    ),
    items: condition,
    'x-kubernetes-list-type': 'map',
    'x-kubernetes-list-map-keys': ['type'],
  },
  storeName: field('string', 'The name of the store in AWS, as `--store` takes it.'),
};

const storeStatus = {
  ...commonStatus,
  streamArn: field('string', 'The stream of the counters table.'),
  backlog: field('integer', 'Unfinished counter entries that the last sweep left.'),
  retrying: field('integer', 'Messages in the retry queue.'),
  parked: field('integer', 'Messages in the parked queue, which wait for a person.'),
  tagKeys: {
    ...field('array', 'The keys of spec.tags that the operator applied. It removes no others.'),
    items: { type: 'string' },
  } satisfies JsonSchema,
};

const READY = '.status.conditions[?(@.type=="Ready")]';

/** Name, type and path. */
type Column = readonly [string, string, string];

const COLUMNS: Record<Kind, Column[]> = {
  Lock: [
    ['Permits', 'integer', '.spec.permits'],
    ['Max Hold', 'string', '.spec.maxHold'],
  ],
  Counter: [
    ['Type', 'string', '.spec.type'],
    ['Limit', 'integer', '.spec.limit'],
  ],
  Store: [
    ['Backlog', 'integer', '.status.backlog'],
    ['Parked', 'integer', '.status.parked'],
  ],
};

export function specSchema(kind: Kind): JsonSchema {
  const { $schema: _, ...schema } = z.toJSONSchema(SPECS[kind], {
    io: 'input',
    unrepresentable: 'any',
    override({ jsonSchema }) {
      // A CRD may not say this: the API server refuses unknown fields by itself.
      if (jsonSchema.additionalProperties === false) delete jsonSchema.additionalProperties;
    },
  });
  return withWholeDefault({ description: `What the ${kind} should be.`, ...schema });
}

// The API server runs an object's rules on its default without filling in its fields' defaults.
function withWholeDefault(schema: JsonSchema): JsonSchema {
  if (!schema.properties) return schema;
  const fields = Object.entries(schema.properties as Record<string, JsonSchema>).map(
    ([name, field]) => [name, withWholeDefault(field)] as const,
  );
  return {
    ...schema,
    default: Object.fromEntries(fields.map(([name, field]) => [name, field.default])),
    properties: Object.fromEntries(fields),
  };
}

export function statusSchema(kind: Kind): JsonSchema {
  return {
    ...field('object', 'What the operator found.'),
    properties: kind === 'Store' ? storeStatus : commonStatus,
  };
}

export function customResourceDefinition(kind: Kind): object {
  const singular = kind.toLowerCase();
  const plural = `${singular}s`;
  const columns: Column[] = [
    ['Ready', 'string', `${READY}.status`],
    ...COLUMNS[kind],
    ['Store', 'string', '.status.storeName'],
    ['Status', 'string', `${READY}.message`],
    ['Age', 'date', '.metadata.creationTimestamp'],
  ];
  const version = {
    name: VERSION,
    served: true,
    storage: true,
    subresources: { status: {} },
    additionalPrinterColumns: columns.map(([name, type, jsonPath]) => ({ name, type, jsonPath })),
    schema: {
      openAPIV3Schema: {
        ...field('object', DESCRIPTIONS[kind]),
        properties: { spec: specSchema(kind), status: statusSchema(kind) },
      },
    },
  };
  return {
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${plural}.${GROUP}` },
    spec: {
      group: GROUP,
      scope: 'Namespaced',
      names: { kind, singular, plural, shortNames: [`t${singular}`], categories: ['tallylock'] },
      versions: [version],
    },
  };
}
