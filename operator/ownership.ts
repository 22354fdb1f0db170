// Which AWS resources a Store may touch. Only tags prove ownership; a name never does.
import { createHash } from 'node:crypto';
import { MAX_STORE_NAME } from '../core/manifests/names.ts';
import { stalled, type NotReady } from './verdict.ts';

export type Tags = ReadonlyMap<string, string>;

const CLUSTER = 'tallylock.dev/cluster';
const NAMESPACE = 'tallylock.dev/namespace';
const STORE = 'tallylock.dev/store';
const ADOPTED_FROM = 'tallylock.dev/adopted-from';

const HASH_LENGTH = 12;

/** The reasons that say a Store's name leads to somebody else's data. */
export const FOREIGN_REASONS: readonly string[] = ['NotOwned', 'NotAllowed'];

export interface Owner {
  readonly cluster: string;
  readonly namespace: string;
  readonly store: string;
}

/** An administrator's leave for a namespace to use a store that is another's. `*` is any. */
export interface Allowance {
  readonly namespace: string;
  readonly storeName: string;
}

export interface Claim {
  readonly owner: Owner;
  readonly storeName: string;
  readonly mode: 'own' | 'adopt' | 'share';
  /** Whether an allowance covers this namespace and store. */
  readonly allowed: boolean;
}

/** The readable part may be cut short or ambiguous; the hash tells owners apart. */
export function generatedName(prefix: string, { cluster, namespace, store }: Owner): string {
  const hash = createHash('sha256').update(JSON.stringify([cluster, namespace, store]));
  const readable = `${prefix}${namespace}-${store.replaceAll('.', '-')}`;
  const head = readable.slice(0, MAX_STORE_NAME - HASH_LENGTH - 1).replace(/-+$/, '');
  return `${head}-${hash.digest('hex').slice(0, HASH_LENGTH)}`;
}

export function isAllowed(
  allowances: readonly Allowance[],
  namespace: string,
  storeName: string,
): boolean {
  const fits = (pattern: string, text: string): boolean => pattern === '*' || pattern === text;
  return allowances.some((it) => fits(it.namespace, namespace) && fits(it.storeName, storeName));
}

export function ownerTags({ cluster, namespace, store }: Owner): Tags {
  return new Map([
    [CLUSTER, cluster],
    [NAMESPACE, namespace],
    [STORE, store],
  ]);
}

export function owns(owner: Owner, tags: Tags): boolean {
  return [...ownerTags(owner)].every(([key, value]) => tags.get(key) === value);
}

/** Generated names are predictable, so one could be taken before its namespace first needs it. */
export function checkNewName({ owner, storeName, allowed }: Claim, prefix: string): void {
  const looksGenerated = new RegExp(`-[0-9a-f]{${HASH_LENGTH}}$`).test(storeName);
  if (!looksGenerated || allowed || storeName === generatedName(prefix, owner)) return;
  throw stalled(
    'NotAllowed',
    `spec.storeName ${storeName} ends in ${HASH_LENGTH} hexadecimal digits, as the generated ` +
      "name of another namespace's store could; choose another name",
  );
}

/** Why the claim is no good for a resource with these tags, if so. */
export function objection(claim: Claim, resource: string, tags: Tags): NotReady | undefined {
  const { owner, mode, allowed } = claim;
  if (owns(owner, tags)) return undefined;
  const holder = holderOf(tags);
  if (mode === 'own') {
    const whose = holder ? `belongs to ${describe(holder)}` : 'was not made by this operator';
    return stalled(
      'NotOwned',
      `${resource} exists and ${whose}, so it was left untouched; choose another ` +
        'spec.storeName, or set spec.adopt to take it over or spec.management to Shared to use it',
    );
  }
  if (!holder) return undefined;
  // Sharing only reads, so a namespace of the same name in another cluster counts as the same.
  const sameTeam =
    holder.namespace === owner.namespace && (mode === 'share' || holder.cluster === owner.cluster);
  if (!sameTeam && !allowed) {
    return stalled(
      'NotAllowed',
      `${resource} belongs to ${describe(holder)}; the cluster's administrator can allow its use ` +
        `with --allow-stores ${owner.namespace}:${claim.storeName}`,
    );
  }
  // Two Stores that both ask to adopt would otherwise take it from each other for ever.
  if (mode === 'adopt' && tags.get(ADOPTED_FROM) === brief(owner)) {
    return stalled(
      'NotOwned',
      `${resource} was adopted from this Store by ${describe(holder)}; to take it back, remove ` +
        `its tag ${ADOPTED_FROM}`,
    );
  }
  return undefined;
}

export interface TagPlan {
  readonly owner: Owner;
  readonly wanted: Tags;
  /** Keys that an earlier spec set. Tags from anywhere else stay. */
  readonly earlierKeys: readonly string[];
}

export function tagChanges(plan: TagPlan, tags: Tags): { set: Tags; remove: string[] } {
  const wanted = new Map([...plan.wanted, ...ownerTags(plan.owner)]);
  const holder = holderOf(tags);
  if (holder && !owns(plan.owner, tags)) wanted.set(ADOPTED_FROM, brief(holder));
  return {
    set: new Map([...wanted].filter(([key, value]) => tags.get(key) !== value)),
    remove: plan.earlierKeys.filter((key) => tags.has(key) && !wanted.has(key)),
  };
}

function holderOf(tags: Tags): Owner | undefined {
  const [cluster, namespace, store] = [CLUSTER, NAMESPACE, STORE].map((key) => tags.get(key));
  if ((cluster ?? namespace ?? store) === undefined) return undefined;
  return { cluster: cluster ?? '', namespace: namespace ?? '', store: store ?? '' };
}

function describe({ cluster, namespace, store }: Owner): string {
  return `Store ${namespace}/${store} of cluster ${cluster}`;
}

/** Cut to the length of a tag's value. */
function brief({ cluster, namespace, store }: Owner): string {
  return `${cluster}/${namespace}/${store}`.slice(0, 256);
}
