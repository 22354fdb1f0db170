// The one path from a manifest to a definition, shared by the operator, `apply` and `dev`.
import { z } from 'zod';
import { LOCK_DEFAULTS, type Definition } from '../definitions/types.ts';
import { quote, TallylockError } from '../errors.ts';
import { DURATION_RULE, durationMs, respelledDuration } from './durations.ts';
import { fields, isMapping, text } from './fields.ts';
import { MAX_OBJECT_NAME, OBJECT_NAME, OBJECT_NAME_RULE } from './names.ts';
import { SPECS, type Kind, type Spec } from './schema.ts';

export const GROUP = 'tallylock.dev';
export const VERSION = 'v1alpha1';
export const API_VERSION = `${GROUP}/${VERSION}`;

export interface Problem {
  readonly path: readonly string[];
  readonly message: string;
}

export class ManifestError extends TallylockError {
  readonly problems: readonly Problem[];

  constructor(problems: readonly Problem[]) {
    super('invalid_argument', problems.map(describeProblem).join('; '));
    this.problems = problems;
  }
}

export function describeProblem({ path, message }: Problem): string {
  const steps = path.map((step) => (/^[A-Za-z]\w*$/.test(step) ? `.${step}` : `[${quote(step)}]`));
  return `${steps.join('').replace(/^\./, '')}: ${message}`;
}

/** Checks a spec and fills in its defaults. */
export function parseSpec<K extends Kind>(kind: K, spec: unknown): Spec<K> {
  return withoutUndefined(parse(SPECS[kind], spec ?? {}, ['spec'])) as Spec<K>;
}

/** Checks the spec too, so it can be given as it came. */
export function toDefinition(kind: Definition['kind'], name: string, spec: unknown): Definition {
  if (kind === 'Counter') {
    const { storeRef: _, plans, adjustable, timeZone, start, ...counter } = parseSpec(kind, spec);
    return {
      kind,
      name,
      ...counter,
      ...(plans?.size ? { plans } : {}),
      ...(adjustable ? { adjustable } : {}),
      ...(timeZone && timeZone !== 'UTC' ? { timeZone } : {}),
      ...(start && start !== 1 ? { start } : {}),
    };
  }
  const lock = parseSpec(kind, spec);
  const maxHoldMs = durationMs(lock.maxHold);
  return {
    kind,
    name,
    ttlMs: lock.ttl ? durationMs(lock.ttl) : Math.min(LOCK_DEFAULTS.ttlMs, maxHoldMs || Infinity),
    maxHoldMs,
    reentrant: lock.reentrant,
    extendOnReentry: lock.extendOnReentry,
    permits: lock.permits,
    groupPermits: lock.groupPermits,
    hierarchical: lock.hierarchical,
    minIntervalMs: durationMs(lock.minInterval),
    ...(lock.intervalFrom === 'Start' && { intervalFrom: lock.intervalFrom }),
    lockDelayMs: durationMs(lock.lockDelay),
  };
}

const notes = z
  .record(
    z.string(),
    z.string('must be text; put it in quotes').optional(),
    'must be a map of keys to text',
  )
  .optional();

// Fields that the API server fills in, which `kubectl get -o yaml` prints.
const SERVER_FIELDS = [
  'uid',
  'resourceVersion',
  'generation',
  'creationTimestamp',
  'deletionTimestamp',
  'deletionGracePeriodSeconds',
  'generateName',
  'selfLink',
  'finalizers',
  'ownerReferences',
  'managedFields',
];

const envelope = fields({
  apiVersion: z.literal(API_VERSION, `must be ${API_VERSION}`),
  kind: z.enum(['Lock', 'Counter', 'Store'], 'must be one of Lock, Counter, Store'),
  metadata: z.strictObject(
    {
      name: text(OBJECT_NAME, MAX_OBJECT_NAME, OBJECT_NAME_RULE),
      namespace: z.string('must be text; put it in quotes').optional(),
      labels: notes,
      annotations: notes,
      ...Object.fromEntries(SERVER_FIELDS.map((name) => [name, z.unknown().optional()])),
    },
    { error: ({ code }) => (code === 'unrecognized_keys' ? 'unknown field' : 'must have a name') },
  ),
  spec: z.unknown().optional(),
  status: z.unknown().optional(),
});

/** Checks a whole object as the API server would. A Store gives no definition. */
export function parseManifest(object: unknown): Definition | undefined {
  const { kind, metadata, spec } = parse(envelope, object, []);
  if (kind !== 'Store') return toDefinition(kind, metadata.name, spec);
  parseSpec(kind, spec);
  return undefined;
}

function parse<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
  under: readonly string[],
): z.output<Schema> {
  const result = schema.safeParse(withoutNulls(input), { reportInput: true });
  if (result.success) return result.data;
  throw new ManifestError(
    result.error.issues.flatMap((issue) => {
      const path = [...under, ...issue.path.map(String)];
      if (issue.code !== 'unrecognized_keys') return { path, message: withInput(issue) };
      return issue.keys.map((key) => ({ path: [...path, key], message: issue.message }));
    }),
  );
}

function withoutUndefined<T>(value: T): T {
  if (!isMapping(value) || value instanceof Map) return value;
  const entries = Object.entries(value).filter(([, field]) => field !== undefined);
  return Object.fromEntries(entries.map(([name, field]) => [name, withoutUndefined(field)])) as T;
}

function withInput(issue: z.core.$ZodIssue): string {
  const { message, input } = issue;
  if (input === undefined) return 'is missing';
  if (typeof input === 'object') return message;
  const found = typeof input === 'string' ? quote(input) : String(input);
  const fix = fixFor(issue, String(input));
  return `${message} (found ${found})${fix ? `; write ${fix}` : ''}`;
}

function fixFor(issue: z.core.$ZodIssue, typed: string): string | undefined {
  if (issue.message === DURATION_RULE) return respelledDuration(typed);
  if (issue.code !== 'invalid_type' || typeof issue.input !== 'string') return undefined;
  if (issue.expected === 'object' || issue.expected === 'map') {
    return /:\S/.test(typed) ? 'a space after each colon' : 'its entries as "name: value"';
  }
  const plain = issue.expected === 'boolean' ? /^(true|false)$/ : /^\d{1,16}$/;
  if (plain.test(typed)) return 'it without quotes';
  const isGrouped = issue.expected !== 'boolean' && /^\d{1,3}([\s,.'’]\d{3}){1,5}$/.test(typed);
  return isGrouped ? typed.replace(/\D/g, '') : undefined;
}

// Kubernetes reads a field without a value as an absent one. Its name stays, to be checked.
function withoutNulls(value: unknown): unknown {
  if (!isMapping(value)) return value ?? undefined;
  const entries = Object.entries(value);
  return Object.fromEntries(entries.map(([name, field]) => [name, withoutNulls(field)]));
}
