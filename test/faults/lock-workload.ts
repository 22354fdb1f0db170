// Tellers move money under exclusive batch locks, auditors sum it under shared ones, and others
// crowd a semaphore.
import { setTimeout as sleep } from 'node:timers/promises';

import type { TransactWriteItem } from '@aws-sdk/client-dynamodb';

import { toDuration } from '../../proto/duration.ts';
import { AcquireStatus, LockMode } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { Dice } from '../simulation/world/dice.ts';
import { ACCOUNTS, BRANCH_TOTAL, BRANCHES, type Bank } from './bank.ts';
import { lockHistory } from './history.ts';
import { checkHistory, type HeldKey } from './hold-history.ts';
import { Holder, POOL_PERMITS, type Held } from './holder.ts';
import { CALL, type Scene, type Workload } from './scene.ts';

const TELLERS = 6;
const AUDITORS = 2;
const POOL_USERS = 3;

/** Well past a timed hold's expiry, so that somebody takes over meanwhile. */
const STALL_MS = 3500;

export const LOCK_MANIFESTS = [
  manifest('Lock', 'accounts', { ttl: '1s' }),
  manifest('Lock', 'pool', { ttl: '1s', permits: POOL_PERMITS }),
];

interface LockWorkload extends Workload {
  /** One teller, with the machine to itself, must get a transfer through. */
  moveMoney(): Promise<void>;
}

export function lockWorkload(scene: Scene, seeds: Dice, bank: Bank): LockWorkload {
  const history: HeldKey[] = [];

  async function guardOf(dice: Dice, { hold }: Held): Promise<TransactWriteItem[] | undefined> {
    const reply = await scene.attempt(dice, ({ locks }) => locks.guard({ hold }, CALL));
    return reply?.transactItems;
  }

  async function teller(dice: Dice, holder: Holder): Promise<void> {
    const [from = '', to = ''] = dice.shuffled(dice.pick(BRANCHES));
    const wish = { lock: 'accounts', keys: [from, to], owner: `teller-${dice.id(8)}` };
    const held = await holder.take(wish);
    if (!held) return;
    const [guard, balances] = await Promise.all([guardOf(dice, held), bank.balances(wish.keys)]);
    if (dice.chance(0.1)) await holder.reenter(held, wish);
    if (dice.chance(0.1)) await holder.renew(held);
    if (dice.chance(0.015)) await sleep(STALL_MS);
    // On purpose, the teller never looks whether its hold is still valid.
    const transfer = { id: wish.owner, from, to, amount: dice.whole(1, 100) };
    if (guard && balances) await bank.transfer(transfer, balances, guard);
    await holder.end(held);
  }

  async function auditor(dice: Dice, holder: Holder): Promise<void> {
    const owner = `auditor-${dice.id(8)}`;
    const keys = dice.pick(BRANCHES);
    const held = await holder.take({
      lock: 'accounts',
      keys,
      owner,
      mode: LockMode.SHARED,
    });
    if (!held) return;
    const balances = await bank.balances(keys);
    if (balances && holder.valid(held)) {
      const total = balances.reduce((sum, balance) => sum + balance);
      scene.require(
        total === BRANCH_TOTAL,
        `under a valid shared hold, ${owner} found a total of ${total}`,
      );
      scene.count('audits under a shared hold');
    }
    await holder.end(held);
  }

  async function poolUser(dice: Dice, holder: Holder): Promise<void> {
    const permits = BigInt(dice.whole(1, POOL_PERMITS - 1));
    const held = await holder.take({
      lock: 'pool',
      keys: ['all'],
      owner: `user-${dice.id(8)}`,
      permits,
    });
    if (!held) return;
    await sleep(dice.spread(20, 1000));
    await holder.end(held);
  }

  function worker(step: typeof teller, meanPauseMs: number): Promise<void> {
    const dice = new Dice(seeds.whole(0, 2 ** 30));
    const holder = new Holder(scene, dice, history);
    return scene.repeat(dice, meanPauseMs, () => step(dice, holder));
  }

  async function moveMoney(): Promise<void> {
    const dice = new Dice(seeds.whole(0, 2 ** 30));
    const committed = () => scene.counts.get('transfers committed') ?? 0;
    const before = committed();
    const moved = () =>
      teller(dice, new Holder(scene, dice, history)).then(() => committed() > before);
    await eventually(moved, { timeoutMs: 60_000 }).catch(() =>
      scene.require(false, 'L4: with no fault under way, no money moves'),
    );
  }

  async function requireFree(lock: string, keys: string[], permits?: bigint): Promise<void> {
    const request = { lock, keys, permits, wait: toDuration(30_000), ttl: toDuration(60_000) };
    const { status, holders } = await scene.insist(seeds, ({ locks }) => locks.acquire(request));
    const owners = holders.map(({ owner }) => owner);
    scene.require(status === AcquireStatus.GRANTED, `L4: ${lock} is still held by ${owners}`);
  }

  return {
    moveMoney,
    work: () =>
      Promise.all([
        ...Array.from({ length: TELLERS }, () => worker(teller, 100)),
        ...Array.from({ length: POOL_USERS }, () => worker(poolUser, 100)),
        ...Array.from({ length: AUDITORS }, () => worker(auditor, 800)),
      ]),
    async verify() {
      await moveMoney();
      await Promise.all([
        requireFree('accounts', ACCOUNTS),
        requireFree('pool', ['all'], BigInt(POOL_PERMITS)),
      ]);
      scene.violations.push(...checkHistory(history));
      Object.assign(scene.history, lockHistory(history));
      await bank.verify();
    },
  };
}
