// A store's two tables, from the first look to the last setting.
import type { StoreSpec } from '../../core/manifests/schema.ts';
import {
  TABLE_ROLES,
  tableNames,
  tableShape,
  whyUnusable,
  type TableRole,
} from '../../store/tables.ts';
import { checkNewName, objection, owns, type Claim, type TagPlan } from '../ownership.ts';
import { provisioning, stalled } from '../verdict.ts';
import type { Aws } from './clients.ts';
import { wantedTable } from './table-settings.ts';
import {
  createTable,
  ensureRecovery,
  ensureTimeToLive,
  findTable,
  tagTable,
  updateTable,
  type FoundTable,
} from './tables.ts';

/** All that a pass over one store needs to know. */
export interface StorePlan {
  readonly aws: Aws;
  readonly spec: StoreSpec;
  readonly claim: Claim;
  readonly tags: TagPlan;
  readonly namePrefix: string;
}

export type Tables = Record<TableRole, FoundTable>;

/** Resolves once both tables exist and this Store may use them. */
export async function secureTables(
  plan: StorePlan,
  onCreated: (table: string) => Promise<void>,
): Promise<Tables> {
  const { aws, spec, claim } = plan;
  // Both are judged before either is touched.
  const found = { locks: await judged(plan, 'locks'), counters: await judged(plan, 'counters') };
  const missing = TABLE_ROLES.filter((role) => !found[role]);
  const names = missing.map((role) => tableNames(claim.storeName)[role]).join(' and ');
  if (missing.length > 0 && claim.mode === 'share') {
    throw stalled(
      'NotFound',
      `found no ${names} in this AWS account and region; a Shared store is made by the cluster ` +
        'that manages it',
    );
  }
  if (missing.length === TABLE_ROLES.length && spec.storeName) checkNewName(claim, plan.namePrefix);
  for (const role of missing) {
    const wanted = wantedTable(tableShape(claim.storeName, role), spec);
    if (await createTable(aws, wanted, plan.tags))
      await onCreated(tableNames(claim.storeName)[role]);
  }
  for (const role of missing) found[role] = await judged(plan, role);
  const { locks, counters } = found;
  if (!locks || !counters) throw provisioning(`creating ${names}`);
  if (claim.mode !== 'adopt') return { locks, counters };

  const adopted = async (table: FoundTable): Promise<FoundTable> =>
    owns(claim.owner, table.tags) ? table : tagTable(aws, table, plan.tags);
  return { locks: await adopted(locks), counters: await adopted(counters) };
}

async function judged({ aws, claim }: StorePlan, role: TableRole): Promise<FoundTable | undefined> {
  const table = await findTable(aws, tableNames(claim.storeName)[role]);
  if (!table) return undefined;
  const refusal = objection(claim, `table ${table.name}`, table.tags);
  if (refusal) throw refusal;
  const { TableStatus: status, Replicas } = table.description;
  const usable = status === 'ACTIVE' || status === 'UPDATING';
  const why = whyUnusable(table.description) ?? (usable ? undefined : `its status is ${status}`);
  if (why === undefined) return table;
  const reason = Replicas?.length ? 'GlobalTable' : 'Unusable';
  throw stalled(reason, `table ${table.name} cannot be used: ${why}`);
}

/** Steps that stand alone, so that one refusal keeps no other setting from being put right. */
export function tableSteps(plan: StorePlan, tables: Tables): (() => Promise<unknown>)[] {
  const { aws, spec, claim } = plan;
  return TABLE_ROLES.flatMap((role) => {
    const table = tables[role];
    return [
      () => tagTable(aws, table, plan.tags),
      () => ensureTimeToLive(aws, table.name),
      () => ensureRecovery(aws, table.name, spec.pointInTimeRecovery),
      () => updateTable(aws, table, wantedTable(tableShape(claim.storeName, role), spec)),
    ];
  });
}
