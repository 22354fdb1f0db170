// Workers keep a Strict and a Hybrid quota at their limits, one tenant after another.
import { AddStatus } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { Dice } from '../simulation/world/dice.ts';
import type { Call } from './history.ts';
import { CALL, nameIn, type Scene, type Workload } from './scene.ts';

const LIMIT = 12;
const WORKERS = 3;
const TENANT_MS = 20_000;
const AGREE_WITHIN_MS = 60_000;

export const QUOTA_MANIFESTS = [
  manifest('Counter', 'strict', { limit: LIMIT, enforcement: 'Strict' }),
  manifest('Counter', 'hybrid', { limit: LIMIT, enforcement: 'Hybrid' }),
];

/** What callers know of one key. */
interface Tenant {
  readonly quota: { readonly counter: string; readonly key: string };
  /** Admitted, and no removal begun. */
  readonly live: Map<string, number>;
  /** Refused or removed, with no call in doubt, and free to use again. */
  readonly spare: string[];
  /** A call that failed may still be carried out, even after a later one. */
  readonly inDoubt: Set<string>;
  interruptedAmount: number;
}

const sum = (amounts: Iterable<number>) => [...amounts].reduce((a, b) => a + b, 0);

export function quotaWorkload(scene: Scene, seeds: Dice, counter: 'strict' | 'hybrid'): Workload {
  const tenants: Tenant[] = [];

  const allowance = (tenant: Tenant) =>
    LIMIT + (counter === 'hybrid' ? tenant.interruptedAmount : 0);

  const interrupted = (tenant: Tenant, id: string, amount: number) => () => {
    tenant.inDoubt.add(id);
    tenant.interruptedAmount += amount;
  };

  /** Refusals are left out, since room that a failed call took is a cause for one. */
  function record({ quota }: Tenant, call: Call): void {
    if (counter !== 'strict') return;
    const name = `${counter}/${quota.key}`;
    (scene.history[name] ??= { model: 'quota', limit: LIMIT, calls: [] }).calls.push(call);
  }

  async function add(dice: Dice, tenant: Tenant, amount: number): Promise<boolean> {
    const id = tenant.spare.pop() ?? dice.id(8);
    const request = { ...tenant.quota, id, amount: BigInt(amount) };
    const from = scene.now();
    const { status } = await scene.insist(
      dice,
      (s) => s.counters.add(request, CALL),
      interrupted(tenant, id, amount),
    );
    scene.count(`${counter} adds answered ${nameIn(AddStatus, status)}`);
    if (status !== AddStatus.ADMITTED) {
      if (!tenant.inDoubt.has(id)) tenant.spare.push(id);
      return false;
    }
    record(tenant, { op: 'add', id, number: amount, from, until: scene.now() });
    tenant.live.set(id, amount);
    const used = sum(tenant.live.values());
    if (used > LIMIT) scene.count(`${counter} adds that overshot`);
    scene.require(
      used <= allowance(tenant),
      `C3: ${counter} admitted ${used} for ${tenant.quota.key}`,
    );
    return true;
  }

  async function remove(dice: Dice, tenant: Tenant): Promise<void> {
    const [id, amount] = dice.pick([...tenant.live]);
    tenant.live.delete(id);
    const request = { ...tenant.quota, id };
    const from = scene.now();
    const { removed } = await scene.insist(
      dice,
      (s) => s.counters.remove(request, CALL),
      () => {
        interrupted(tenant, id, amount)();
        record(tenant, { op: 'remove', id, from });
      },
    );
    record(tenant, { op: 'remove', id, removed, from, until: scene.now() });
    if (tenant.inDoubt.has(id)) return;
    scene.require(removed, `C4: ${counter} admitted ${id}, and then knew nothing of it`);
    tenant.spare.push(id);
  }

  function step(dice: Dice): Promise<unknown> {
    const index = Math.floor(scene.now() / TENANT_MS);
    const tenant = (tenants[index] ??= {
      quota: { counter, key: `tenant-${index}` },
      live: new Map(),
      spare: [],
      inDoubt: new Set(),
      interruptedAmount: 0,
    });
    return tenant.live.size > 0 && dice.chance(0.35)
      ? remove(dice, tenant)
      : add(dice, tenant, dice.whole(1, 3));
  }

  /** The entries, once both counts equal their sum. */
  async function settled({ quota }: Tenant): Promise<Map<string, number>> {
    const { entries } = await scene.insist(seeds, (s) =>
      s.counters.list({ ...quota, pageSize: 1000 }),
    );
    const { bestEffort, eventual } = await scene.insist(seeds, (s) => s.counters.get(quota));
    const total = entries.reduce((all, { amount }) => all + amount, 0n);
    if (bestEffort === total && eventual === total)
      return new Map(entries.map(({ id, amount }) => [id, Number(amount)]));
    throw new Error(
      `C1, C7: ${counter} ${quota.key} has entries of ${total}, and counts of ${bestEffort} and ${eventual}`,
    );
  }

  async function verify(tenant: Tenant): Promise<void> {
    const name = `${counter} ${tenant.quota.key}`;
    const entries = await eventually(() => settled(tenant), {
      timeoutMs: AGREE_WITHIN_MS,
      intervalMs: 250,
    });
    for (const [id, amount] of tenant.live)
      scene.require(entries.get(id) === amount, `C4: ${name} lost ${id}`);
    for (const id of entries.keys()) {
      scene.require(
        tenant.live.has(id) || tenant.inDoubt.has(id),
        `C4: ${name} counts ${id}, which was refused or removed`,
      );
    }
    const used = sum(entries.values());
    scene.require(used <= allowance(tenant), `C3: ${name} ended at ${used}`);

    // No quota has leaked: what is left of it can all be had, and no more.
    const room = Math.max(0, LIMIT - used);
    let admitted = 0;
    while (admitted <= room && (await add(seeds, tenant, 1))) admitted++;
    scene.require(admitted === room, `C3: ${name} had room for ${room} and admitted ${admitted}`);
  }

  return {
    work: () =>
      Promise.all(
        Array.from({ length: WORKERS }, () => new Dice(seeds.whole(0, 2 ** 30))).map((dice) =>
          scene.repeat(dice, 150, () => step(dice)),
        ),
      ),
    async verify() {
      await Promise.all(
        tenants.map((tenant) =>
          verify(tenant).catch(({ message }) => scene.require(false, message)),
        ),
      );
    },
  };
}
