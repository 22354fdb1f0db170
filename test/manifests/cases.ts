// Specs that `tallylock apply` and the API server must judge alike.

/** Kind, the spec as YAML, and the field that a refusal names. Without one it is accepted. */
export type Case = readonly [kind: string, spec: string, refused?: string];

const keys = (count: number, length = 4) =>
  `{${Array.from({ length: count }, (_, n) => `${`k${n}`.padEnd(length, '_')}: 1`).join(', ')}}`;

const KEY = 'arn:aws:kms:us-east-1:123456789012';

export const CASES: readonly Case[] = [
  ['Lock', ''],
  ['Lock', '{ttl: null, groupPermits: null}'],
  ['Lock', '[]', 'spec'],
  ['Lock', '{tll: 30s}', 'spec.tll'],
  ['Lock', '{ttl: 100ms}'],
  ['Lock', '{ttl: 99ms}', 'spec.ttl'],
  ['Lock', '{ttl: 0.1s}'],
  ['Lock', '{ttl: 23h59m60s, maxHold: 0s}'],
  ['Lock', '{ttl: 24h1ms, maxHold: 0s}', 'spec.ttl'],
  ['Lock', '{ttl: 30}', 'spec.ttl'],
  ['Lock', '{ttl: "30"}', 'spec.ttl'],
  ['Lock', '{ttl: ""}', 'spec.ttl'],
  ['Lock', '{ttl: "30s\\n"}', 'spec.ttl'],
  ['Lock', '{ttl: 1d}', 'spec.ttl'],
  ['Lock', '{ttl: -5s}', 'spec.ttl'],
  ['Lock', '{ttl: 100.5ms}', 'spec.ttl'],
  ['Lock', '{ttl: 999999999h}', 'spec.ttl'],
  ['Lock', '{ttl: 1h}'],
  ['Lock', '{ttl: 61m}', 'spec.ttl'],
  ['Lock', '{maxHold: 5s}'],
  ['Lock', '{maxHold: 5s, ttl: 30s}', 'spec.ttl'],
  ['Lock', '{maxHold: 50ms}', 'spec.maxHold'],
  ['Lock', '{maxHold: 8760h, minInterval: 8760h, lockDelay: 1ms}'],
  ['Lock', '{lockDelay: 8761h}', 'spec.lockDelay'],
  ['Lock', '{reentrant: no, extendOnReentry: Off}'],
  ['Lock', '{reentrant: "false"}', 'spec.reentrant'],
  ['Lock', '{permits: 1_000_000}'],
  ['Lock', '{permits: 1000001}', 'spec.permits'],
  ['Lock', '{permits: 0}', 'spec.permits'],
  ['Lock', '{permits: 2.0}'],
  ['Lock', '{permits: 1.5}', 'spec.permits'],
  ['Lock', '{permits: 1:30}', 'spec.permits'],
  ['Lock', '{permits: 2, hierarchical: true}', 'spec.hierarchical'],
  ['Lock', '{permits: 60, groupPermits: {a: 40, b: 60}}'],
  ['Lock', '{permits: 60, groupPermits: {a: 61}}', 'spec.groupPermits'],
  ['Lock', '{permits: 60, groupPermits: {a: 0}}', 'spec.groupPermits.a'],
  ['Lock', '{groupPermits: {a: 1}}', 'spec.groupPermits'],
  ['Lock', `{permits: 2, groupPermits: ${keys(64, 32)}}`],
  ['Lock', `{permits: 2, groupPermits: ${keys(65)}}`, 'spec.groupPermits'],
  ['Lock', `{permits: 2, groupPermits: {${'é'.repeat(17)}: 1}}`, 'spec.groupPermits'],
  ['Lock', '{storeRef: Main}', 'spec.storeRef'],

  ['Counter', '{limit: 0}'],
  ['Counter', '{limit: 1e3}'],
  ['Counter', '{limit: -1}', 'spec.limit'],
  ['Counter', '{limit: "100"}', 'spec.limit'],
  ['Counter', '{limit: 9007199254740991}'],
  ['Counter', '{limit: 9007199254740993}', 'spec.limit'],
  ['Counter', '{overrides: {__proto__: 1, 42: 2, 2026-01-01: 3, "a b/ü": 0, unset: null}}'],
  ['Counter', '{overrides: {__proto__: -1}}', 'spec.overrides'],
  ['Counter', '{overrides: {"": 1}}', 'spec.overrides'],
  ['Counter', '{overrides: [acme]}', 'spec.overrides'],
  ['Counter', `{overrides: ${keys(2000, 65)}}`],
  ['Counter', `{overrides: ${keys(2001)}}`, 'spec.overrides'],
  ['Counter', `{overrides: ${keys(257, 512)}}`, 'spec.overrides'],
  ['Counter', `{overrides: ${keys(1, 513)}}`, 'spec.overrides'],
  ['Counter', '{type: quota}', 'spec.type'],
  ['Counter', '{type: Tally, shards: 64, enforcement: Hybrid, overrides: {}}'],
  ['Counter', '{type: Tally, shards: 65}', 'spec.shards'],
  ['Counter', '{type: Tally, limit: 5}', 'spec.limit'],
  ['Counter', '{type: Sequence, overrides: {a: 1}}', 'spec.overrides'],
  ['Counter', '{type: Sequence, enforcement: Strict}', 'spec.enforcement'],
  ['Counter', '{shards: 8}', 'spec.shards'],
  ['Counter', '{type: Sequence, start: 1000}'],
  ['Counter', '{type: Sequence, start: 0}', 'spec.start'],
  ['Counter', '{start: 5}', 'spec.start'],
  ['Counter', '{limit: 3, plans: {pro: 100, __proto__: 0}, adjustable: true, warnAt: 80}'],
  ['Counter', '{plans: {pro: -1}}', 'spec.plans'],
  ['Counter', '{plans: {"": 1}}', 'spec.plans'],
  ['Counter', `{plans: ${keys(101)}}`, 'spec.plans'],
  ['Counter', '{type: Tally, plans: {pro: 1}}', 'spec.plans'],
  ['Counter', '{type: Tally, enforcement: Observe}', 'spec.enforcement'],
  ['Counter', '{period: Month, timeZone: America/Argentina/Buenos_Aires, enforcement: Observe}'],
  ['Counter', '{period: Year}', 'spec.period'],
  ['Counter', '{type: Sequence, period: Day}', 'spec.period'],
  ['Counter', '{timeZone: Europe/Berlin}', 'spec.timeZone'],
  ['Counter', '{period: Day, timeZone: BST}', 'spec.timeZone'],
  ['Counter', '{warnAt: 101}', 'spec.warnAt'],
  ['Counter', '{warnAt: 0.8}', 'spec.warnAt'],

  ['Store', ''],
  ['Store', '{storeName: Shop_1, adopt: true, deletionPolicy: Delete, pointInTimeRecovery: true}'],
  ['Store', '{storeName: a.b}', 'spec.storeName'],
  ['Store', `{storeName: ${'a'.repeat(65)}}`, 'spec.storeName'],
  ['Store', '{management: Shared, storeName: shop}'],
  ['Store', '{management: Shared}', 'spec.storeName'],
  ['Store', '{management: Shared, storeName: shop, adopt: true}', 'spec.adopt'],
  ['Store', '{management: Shared, storeName: a, deletionPolicy: Delete}', 'spec.deletionPolicy'],
  ['Store', '{billing: {mode: Provisioned, readUnits: 5, writeUnits: 5}}'],
  ['Store', '{billing: {mode: Provisioned, readUnits: 5}}', 'spec.billing.writeUnits'],
  ['Store', '{billing: {readUnits: 5}}', 'spec.billing.readUnits'],
  ['Store', '{billing: {units: 5}}', 'spec.billing.units'],
  ['Store', `{encryptionKeyArn: "${KEY}:key/1234abcd-12ab"}`],
  ['Store', `{encryptionKeyArn: "${KEY}:alias/shop"}`, 'spec.encryptionKeyArn'],
  ['Store', '{tags: {cost centre: "7", empty: "", since: 2026-01-01}}'],
  ['Store', '{tags: {team: 7}}', 'spec.tags.team'],
  ['Store', '{tags: {team: "a;b"}}', 'spec.tags.team'],
  ['Store', '{tags: {"a;b": c}}', 'spec.tags'],
  ['Store', '{tags: {"AWS:x": a}}', 'spec.tags'],
  ['Store', '{tags: {tallylock.dev/store: a}}', 'spec.tags'],
];

export function manifestOf(kind: string, spec: string, name = 'sample'): string {
  return `apiVersion: tallylock.dev/v1alpha1\nkind: ${kind}\nmetadata:\n  name: ${name}\nspec: ${spec}\n`;
}

const lock = manifestOf('Lock', '{}');

/** Every case as a whole manifest, and those that are about more than the spec. */
export const MANIFESTS = [
  ...CASES.map(([kind, spec, refused]) => ({
    title: `${kind} ${spec.slice(0, 70)}`,
    text: manifestOf(kind, spec),
    refused,
  })),
  ...[
    ['a dotted name', manifestOf('Lock', '{}', 'a.b-c')],
    ['a capital in the name', manifestOf('Lock', '{}', 'Orders'), 'metadata.name'],
    ['a long name', manifestOf('Lock', '{}', 'a'.repeat(254)), 'metadata.name'],
    ['spec indented under metadata', lock.replace('spec', '  spec'), 'metadata.spec'],
    ['a field of spec at the top', `${lock}ttl: 5s\n`, 'ttl'],
  ].map(([title = '', text = '', refused]) => ({ title, text, refused })),
];
