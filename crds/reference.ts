// The field reference of docs/manifests.md, as Markdown.
import { IMMUTABLE, type CelRule } from '../core/manifests/fields.ts';
import { DESCRIPTIONS, KINDS, specSchema, statusSchema, type JsonSchema } from './resources.ts';

export function reference(): string {
  const sections = KINDS.flatMap((kind) => {
    const fields = fieldsOf(specSchema(kind));
    const rows = fields.map(([path, schema]) => [
      `\`${path}\``,
      values(schema),
      schema.default === undefined || schema.type === 'object' ? '' : `\`${schema.default}\``,
      `${schema.description}${isImmutable(schema) ? ' Cannot be changed.' : ''}`,
    ]);
    const head = ['Field of `spec`', 'Values', 'Default', 'Meaning'];
    return [
      `## ${kind}`,
      DESCRIPTIONS[kind],
      table(head, rows),
      ruleLines(specSchema(kind)).join('\n'),
    ];
  });
  const common = statusSchema('Lock').properties ?? {};
  const status = fieldsOf(statusSchema('Store')).map(([name, { description = '' }]) => [
    `\`${name}\``,
    name in common ? 'all' : 'Store',
    description,
  ]);
  const statusTable = table(['Field of `status`', 'Kinds', 'Meaning'], status);
  return [...sections, '## Status', statusTable].join('\n\n');
}

function fieldsOf({ properties = {} }: JsonSchema, prefix = ''): [string, JsonSchema][] {
  return Object.entries(properties as Record<string, JsonSchema>).flatMap(([name, schema]) =>
    schema.properties ? fieldsOf(schema, `${prefix}${name}.`) : [[prefix + name, schema]],
  );
}

/** The rules of objects and maps. Those of single values are in the table. */
function ruleLines(schema: JsonSchema, path: readonly string[] = []): string[] {
  if (schema.type !== 'object') return [];
  const own = rulesOf(schema).map(({ fieldPath, message }) =>
    fieldPath
      ? `- \`${[...path, fieldPath.slice(1)].join('.')}\` ${message}.`
      : `- In \`${path.join('.')}\`, ${message}.`,
  );
  const nested = Object.entries((schema.properties ?? {}) as Record<string, JsonSchema>);
  return [...own, ...nested.flatMap(([name, field]) => ruleLines(field, [...path, name]))];
}

function values(schema: JsonSchema): string {
  if (schema.enum) return schema.enum.map((value) => `\`${value}\``).join(', ');
  if (schema.type === 'boolean') return '`true`, `false`';
  if (schema.type === 'integer') {
    return `${schema.minimum} to ${schema.maximum === Number.MAX_SAFE_INTEGER ? '2^53 - 1' : schema.maximum}`;
  }
  if (schema.type === 'object') {
    const value = values(schema.additionalProperties as JsonSchema);
    return `up to ${schema.maxProperties} keys, each ${value}`;
  }
  const range = rulesOf(schema).find(({ rule }) => rule.includes('duration(self)'));
  return range?.message.replace(/must be |from /g, '') ?? `up to ${schema.maxLength} characters`;
}

function rulesOf(schema: JsonSchema): CelRule[] {
  return (schema['x-kubernetes-validations'] as CelRule[] | undefined) ?? [];
}

function isImmutable(schema: JsonSchema): boolean {
  return rulesOf(schema).some(({ rule }) => rule === rulesOf(IMMUTABLE)[0]?.rule);
}

function table(head: readonly string[], rows: readonly (readonly string[])[]): string {
  return [head, head.map(() => '-'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}
