// The specs of Lock, Counter and Store. The CRDs and the reference in the docs are generated
// from these, so the descriptions are written for users.
import type { z } from 'zod';
import { LOCK_DEFAULTS } from '../definitions/types.ts';
import { MAX_KEY_BYTES } from '../input.ts';
import {
  MAX_GROUP_BYTES,
  MAX_GROUPS,
  MAX_PERIOD_MS,
  MAX_PERMITS,
  MAX_TTL_MS,
  MIN_TTL_MS,
} from '../locks/limits.ts';
import { durationMs, durationText } from './durations.ts';
import {
  duration,
  fields,
  flag,
  IMMUTABLE,
  keyBytes,
  mapOf,
  oneOf,
  text,
  wholeNumber,
  withRules,
} from './fields.ts';
import {
  MAX_OBJECT_NAME,
  MAX_STORE_NAME,
  OBJECT_NAME,
  OBJECT_NAME_RULE,
  STORE_NAME,
  STORE_NAME_RULE,
} from './names.ts';
import { timeZone } from './time-zone.ts';

const MAX_SHARDS = 64;
// Together these keep a definition inside DynamoDB's 400 KB item.
const MAX_OVERRIDES = 2_000;
const MAX_OVERRIDE_KEY_BYTES = 131_072;
const MAX_PLANS = 100;
const MAX_PLAN_BYTES = 63;
/** AWS allows 50, and the operator adds its own. */
const MAX_TAGS = 40;
const MAX_CAPACITY_UNITS = 10_000_000;

const storeRef = text(OBJECT_NAME, MAX_OBJECT_NAME, OBJECT_NAME_RULE)
  .default('default')
  .describe('The Store in this namespace that holds the data. `default` is created on first use.')
  .meta(IMMUTABLE);

const lockSpec = withRules(
  fields({
    // Has no default in the schema, so that a short maxHold needs no ttl beside it.
    ttl: duration(MIN_TTL_MS, MAX_TTL_MS)
      .optional()
      .describe(
        'How long a timed hold is valid when the caller names no TTL. ' +
          `Without it, ${durationText(LOCK_DEFAULTS.ttlMs)} or maxHold, whichever is less.`,
      ),
    maxHold: duration(MIN_TTL_MS, MAX_PERIOD_MS, { orZero: true })
      .default(durationText(LOCK_DEFAULTS.maxHoldMs))
      .describe('No renewal or re-entry carries an ownership past this. 0s means no limit.'),
    reentrant: flag()
      .default(LOCK_DEFAULTS.reentrant)
      .describe('Whether the owner of a key may acquire it again while it holds it.'),
    extendOnReentry: flag()
      .default(LOCK_DEFAULTS.extendOnReentry)
      .describe('If false, a nested hold ends no later than the first hold of its owner.'),
    permits: wholeNumber(1, MAX_PERMITS)
      .default(LOCK_DEFAULTS.permits)
      .describe('How many permits each key has. More than 1 makes a semaphore.'),
    groupPermits: mapOf(wholeNumber(1, MAX_PERMITS), MAX_GROUPS, keyBytes(MAX_GROUP_BYTES))
      .prefault({})
      .describe("The most permits that each named group may hold, inside the key's total."),
    hierarchical: flag()
      .default(LOCK_DEFAULTS.hierarchical)
      .describe('If true, keys are paths, and a/b conflicts with a and with a/b/c.')
      .meta(IMMUTABLE),
    minInterval: duration(0, MAX_PERIOD_MS)
      .default(durationText(LOCK_DEFAULTS.minIntervalMs))
      .describe('Refuses a new ownership of a key this soon after the last one.'),
    // A default would be written into every stored Lock, and release 0.1.0 refuses the field.
    intervalFrom: oneOf('End', 'Start')
      .optional()
      .describe('Where in the last ownership minInterval starts. Absent means End.'),
    lockDelay: duration(0, MAX_PERIOD_MS)
      .default(durationText(LOCK_DEFAULTS.lockDelayMs))
      .describe('Keeps a key closed this long after a hold expired. A release opens it at once.'),
    storeRef,
  }),
  [
    {
      field: 'ttl',
      message: `must be no longer than maxHold, which is ${durationText(LOCK_DEFAULTS.maxHoldMs)} unless you set it`,
      holds: ({ ttl = '0s', maxHold }) => durationMs(ttl) <= (durationMs(maxHold) || Infinity),
      rule:
        "!has(self.ttl) || duration(self.maxHold) == duration('0s') || " +
        'duration(self.ttl) <= duration(self.maxHold)',
    },
    {
      field: 'hierarchical',
      message: 'cannot be true when permits is more than 1',
      holds: (self) => !self.hierarchical || self.permits === 1,
      rule: '!self.hierarchical || self.permits == 1',
    },
    {
      field: 'groupPermits',
      message: 'needs permits of more than 1',
      holds: (self) => self.groupPermits.size === 0 || self.permits > 1,
      rule: 'size(self.groupPermits) == 0 || self.permits > 1',
    },
    {
      field: 'groupPermits',
      message: 'must give no group more than permits',
      holds: (self) => [...self.groupPermits.values()].every((cap) => cap <= self.permits),
      rule: 'self.groupPermits.all(g, self.groupPermits[g] <= self.permits)',
    },
  ],
);

const limit = wholeNumber(0, Number.MAX_SAFE_INTEGER);

const counterSpec = withRules(
  fields({
    type: oneOf('Quota', 'Tally', 'Sequence')
      .default('Quota')
      .describe(
        'A Quota counts resources by id against a limit. A Tally sums increments. ' +
          'A Sequence hands out unique, increasing numbers.',
      )
      .meta(IMMUTABLE),
    limit: limit
      .optional()
      .describe('The most that each key may use. Absent means unlimited, and 0 admits nothing.'),
    overrides: mapOf(limit, MAX_OVERRIDES, keyBytes(MAX_KEY_BYTES), {
      message: `the keys together must have at most ${MAX_OVERRIDE_KEY_BYTES} bytes`,
      holds: (keys) => Buffer.byteLength(keys.join('')) <= MAX_OVERRIDE_KEY_BYTES,
      rule: `size(self) == 0 || self.map(k, size(bytes(k))).sum() <= ${MAX_OVERRIDE_KEY_BYTES}`,
    })
      .prefault({})
      .describe('Limits of single keys, which take the place of limit.'),
    enforcement: oneOf('Hybrid', 'Strict', 'Observe')
      .default('Hybrid')
      .describe(
        'Hybrid can pass the limit by the amounts of calls that a fault interrupted. ' +
          'Strict never does, and costs more. ' +
          'Observe admits everything, and reports what it would have refused.',
      ),
    // These have no defaults in the schema: an older operator would refuse every Counter for them.
    plans: mapOf(limit, MAX_PLANS, keyBytes(MAX_PLAN_BYTES))
      .optional()
      .describe('Named limits. SetLimit may put a key on one, in place of limit.'),
    adjustable: flag().optional().describe('If true, SetLimit may also give a key a number.'),
    period: oneOf('Hour', 'Day', 'Week', 'Month')
      .optional()
      .describe('Starts each key from zero this often. A week starts on Monday.'),
    timeZone: timeZone()
      .optional()
      .describe('Whose clocks the periods follow, such as Europe/Berlin. Without it, UTC.'),
    warnAt: wholeNumber(1, 100)
      .optional()
      .describe('Replies say nearLimit once a key has used this percentage of its limit.'),
    start: wholeNumber(1, Number.MAX_SAFE_INTEGER)
      .optional()
      .describe('The first number of each key. A key that is below it skips ahead. Without it, 1.'),
    shards: wholeNumber(1, MAX_SHARDS)
      .optional()
      .describe('How many items share the writes of each key. Absent means grow with load.'),
    storeRef,
  }),
  [
    {
      field: 'limit',
      message: 'is only for type Quota',
      holds: (self) => self.type === 'Quota' || self.limit === undefined,
      rule: "self.type == 'Quota' || !has(self.limit)",
    },
    {
      field: 'overrides',
      message: 'is only for type Quota',
      holds: (self) => self.type === 'Quota' || self.overrides.size === 0,
      rule: "self.type == 'Quota' || size(self.overrides) == 0",
    },
    {
      field: 'enforcement',
      message: 'can be Strict or Observe only for type Quota',
      holds: (self) => self.type === 'Quota' || self.enforcement === 'Hybrid',
      rule: "self.type == 'Quota' || self.enforcement == 'Hybrid'",
    },
    {
      field: 'shards',
      message: 'is only for type Tally',
      holds: (self) => self.type === 'Tally' || self.shards === undefined,
      rule: "self.type == 'Tally' || !has(self.shards)",
    },
    ...(['plans', 'adjustable', 'period', 'warnAt'] as const).map((field) => ({
      field,
      message: 'is only for type Quota',
      holds: (self: { type: string } & Partial<Record<typeof field, unknown>>) =>
        self.type === 'Quota' || self[field] === undefined,
      rule: `self.type == 'Quota' || !has(self.${field})`,
    })),
    {
      field: 'timeZone',
      message: 'needs a period',
      holds: (self) => self.period !== undefined || self.timeZone === undefined,
      rule: 'has(self.period) || !has(self.timeZone)',
    },
    {
      field: 'start',
      message: 'is only for type Sequence',
      holds: (self) => self.type === 'Sequence' || self.start === undefined,
      rule: "self.type == 'Sequence' || !has(self.start)",
    },
  ],
  {
    fieldPath: '.period',
    message: 'cannot be changed, added or removed',
    rule: "(has(self.period) ? self.period : '') == (has(oldSelf.period) ? oldSelf.period : '')",
  },
  {
    fieldPath: '.timeZone',
    message: 'cannot be changed',
    rule:
      "(has(self.timeZone) ? self.timeZone : 'UTC') == " +
      "(has(oldSelf.timeZone) ? oldSelf.timeZone : 'UTC')",
  },
);

const billing = withRules(
  fields({
    mode: oneOf('OnDemand', 'Provisioned')
      .default('OnDemand')
      .describe('Whether AWS charges by request or by provisioned capacity.'),
    readUnits: wholeNumber(1, MAX_CAPACITY_UNITS)
      .optional()
      .describe('Read capacity of each table and of the index.'),
    writeUnits: wholeNumber(1, MAX_CAPACITY_UNITS)
      .optional()
      .describe('Write capacity of each table and of the index.'),
  }),
  (['readUnits', 'writeUnits'] as const).map((field) => ({
    field,
    message: 'must be given when mode is Provisioned, and only then',
    holds: (self) => (self.mode === 'Provisioned') === (self[field] !== undefined),
    rule: `(self.mode == 'Provisioned') == has(self.${field})`,
  })),
);

// What DynamoDB and SQS both accept in a tag.
const TAG_TEXT = '[A-Za-z0-9 _.:/=+@-]';
const TAG_RULE = 'letters, digits, spaces or _.:/=+@-';
const TAG_KEY = `^${TAG_TEXT}{1,128}$`;
const RESERVED_TAG = '^([Aa][Ww][Ss]:|tallylock[.]dev/)';

const storeSpec = withRules(
  fields({
    storeName: text(STORE_NAME, MAX_STORE_NAME, STORE_NAME_RULE)
      .optional()
      .describe(
        'The name in AWS: the tables are NAME-locks and NAME-counters. Without it, the ' +
          'operator makes one that is unique to this cluster, namespace and Store.',
      ),
    management: oneOf('Managed', 'Shared')
      .default('Managed')
      .describe('Shared uses a store that another cluster manages, and changes nothing in it.'),
    adopt: flag()
      .default(false)
      .describe('Takes over tables and queues of this name that this Store did not create.'),
    deletionPolicy: oneOf('Retain', 'Delete')
      .default('Retain')
      .describe('Whether the tables and their data outlive this Store.'),
    billing: billing.prefault({}).describe('How the tables are paid for.'),
    encryptionKeyArn: text(
      /^arn:aws[a-z-]*:kms:[a-z0-9-]+:[0-9]{12}:key\/[A-Za-z0-9-]+$/,
      256,
      'must be the ARN of a KMS key, not of an alias',
    )
      .optional()
      .describe('The KMS key that encrypts the tables. Without it, a key that AWS owns.'),
    pointInTimeRecovery: flag()
      .optional()
      .describe(
        'Whether DynamoDB keeps continuous backups of the tables; false discards them. Without ' +
          'it, a new table has none and an existing one stays as it is.',
      ),
    tags: mapOf(
      text(new RegExp(`^${TAG_TEXT}*$`), 256, `must be ${TAG_RULE}`),
      MAX_TAGS,
      {
        message: `every key must be 1 to 128 ${TAG_RULE}`,
        holds: (keys) => keys.every((key) => new RegExp(TAG_KEY).test(key)),
        rule: `self.all(k, k.matches('${TAG_KEY}'))`,
      },
      {
        message: 'no key may start with aws: or tallylock.dev/',
        holds: (keys) => !keys.some((key) => new RegExp(RESERVED_TAG).test(key)),
        rule: `!self.exists(k, k.matches('${RESERVED_TAG}'))`,
      },
    )
      .prefault({})
      .describe('AWS tags for the tables and queues.'),
  }),
  [
    {
      field: 'storeName',
      message: 'must be given when management is Shared',
      holds: (self) => self.management === 'Managed' || self.storeName !== undefined,
      rule: "self.management == 'Managed' || has(self.storeName)",
    },
    {
      field: 'adopt',
      message: 'cannot be true when management is Shared',
      holds: (self) => self.management === 'Managed' || !self.adopt,
      rule: "self.management == 'Managed' || !self.adopt",
    },
    {
      field: 'deletionPolicy',
      message: 'cannot be Delete when management is Shared',
      holds: (self) => self.management === 'Managed' || self.deletionPolicy === 'Retain',
      rule: "self.management == 'Managed' || self.deletionPolicy == 'Retain'",
    },
  ],
  {
    fieldPath: '.storeName',
    message: 'cannot be changed, added or removed',
    rule:
      'has(self.storeName) == has(oldSelf.storeName) && ' +
      '(!has(self.storeName) || self.storeName == oldSelf.storeName)',
  },
);

export const SPECS = { Lock: lockSpec, Counter: counterSpec, Store: storeSpec };

export type Kind = keyof typeof SPECS;
export type Spec<K extends Kind> = z.output<(typeof SPECS)[K]>;
export type StoreSpec = Spec<'Store'>;
