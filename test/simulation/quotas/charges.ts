// Adds with ids of their own, alone or by AddAll, repeated as a client would until one is answered.
// Each must be charged to all of its keys in one period, or to none.
import type { AddAllResult, Counters } from '../../../core/counters/api.ts';
import { call } from '../world/call.ts';
import { seconds } from '../world/world.ts';
import type { Account } from './ledger.ts';
import type { Limits } from './limits.ts';
import { COUNTER, KEYS, type Sidecar, type Stage } from './stage.ts';

const RESERVATION_MS = 86_400_000;

/** How far a sidecar's idea of the store's time can be out. */
const CLOCK_MS = 5_000;

interface Charge {
  readonly id: string;
  readonly keys: readonly string[];
  readonly from: number;
  readonly sidecar?: Sidecar;
  /** Of each attempt. */
  readonly answers: (string | undefined)[];
}

export class Charges {
  readonly #stage: Stage;
  readonly #limits: Limits;
  readonly #made: Charge[] = [];

  constructor(stage: Stage, limits: Limits) {
    this.#stage = stage;
    this.#limits = limits;
  }

  /** Given a sidecar, the first attempt goes there. */
  async make(wanted?: readonly string[], sidecar?: Sidecar): Promise<void> {
    const { world, scenario, sidecars } = this.#stage;
    const { dice } = world;
    const keys =
      wanted ?? (dice.chance(0.5) ? [dice.pick(KEYS)] : [dice.pick(['ann', 'bob']), 'org']);
    const charge = {
      id: `charge-${this.#made.length}`,
      keys,
      from: world.now,
      answers: [],
      sidecar,
    };
    this.#made.push(charge);
    const amount = dice.pick([1, 1, 2]);
    const ttlMs = keys.length === 1 && dice.chance(0.3) ? RESERVATION_MS : undefined;
    const insist = async (afterMs: number): Promise<boolean> => {
      await world.sleep(afterMs);
      let status;
      for (let tries = 0; tries < 3 && !status; tries++)
        status = await this.#attempt(charge, amount, ttlMs);
      return status === 'admitted';
    };
    // The second is a client that gave up waiting, or never saw the reply.
    const delays = !wanted && dice.chance(0.6) ? [0, dice.spread(1, 2_000 + scenario.paceMs)] : [0];
    if (!(await Promise.all(delays.map(insist))).includes(true) || !ttlMs) return;

    await world.sleep(dice.spread(1, 2 * scenario.paceMs));
    const entry = { counter: COUNTER, key: keys[0]!, id: charge.id, amount: 1n };
    const record = { from: world.now, until: Infinity };
    const answer = await call(await sidecars.any(), record, ['confirm', charge.id], (c) =>
      c.confirm(entry),
    );
    if (answer && answer !== 'confirmed')
      world.violate('period', `confirming ${charge.id} gave ${answer}`);
  }

  /** After every write. */
  checkAtomic(accounts: readonly Account[]): void {
    const { world } = this.#stage;
    for (const { id, keys } of this.#made) {
      const charged = accounts.filter(({ entries }) => entries.has(id));
      const where = () =>
        `at ${seconds(world.now)}, ${id} was on ${charged.map((a) => `${a.key} ${a.period}`)}`;
      if (new Set(charged.map(({ period }) => period)).size > 1) world.violate('period', where());
      else if (charged.length % keys.length !== 0) world.violate('all or none', where());
    }
  }

  checkEnd(accounts: readonly Account[]): void {
    const { world, scenario } = this.#stage;
    for (const { id, answers, from } of this.#made) {
      const charged = accounts.find(({ entries }) => entries.has(id));
      if (answers.includes('admitted') ? !charged : charged && !answers.includes(undefined)) {
        const promise = charged ? 'all or none' : scenario.work === 'import' ? 'import' : 'C4';
        world.violate(
          promise,
          `${id} was answered ${answers}, and is ${charged ? '' : 'not '}counted`,
        );
      }
      if (!charged?.period) continue;
      world.reach(`charged in ${charged.period}`);
      if (from > scenario.turnsAt + CLOCK_MS && charged.period !== '2027-04') {
        world.violate(
          'period',
          `${id} was first sent at ${seconds(from)}, and charged in ${charged.period}`,
        );
      }
    }
  }

  async #attempt(
    { id, keys, answers, sidecar: chosen }: Charge,
    amount: number,
    ttlMs?: number,
  ): Promise<string | undefined> {
    const { world, sidecars } = this.#stage;
    const adds = keys.map((key) => ({ counter: COUNTER, key, id, amount: BigInt(amount), ttlMs }));
    const send = async (counters: Counters): Promise<AddAllResult> => {
      if (adds.length > 1) return counters.addAll(adds);
      const result = await counters.add(adds[0]!);
      return { status: result.status, results: [result] };
    };
    const sidecar = (answers.length === 0 && chosen) || (await sidecars.any());
    const demand = { keys, from: world.now, until: Infinity };
    this.#limits.demands.push(demand);
    const reply = await call(sidecar, demand, ['add', id, keys, amount], send);
    answers.push(reply?.status);
    if (reply && keys.length > 1) world.reach(`addAll: ${reply.status}`);
    reply?.results.forEach((result, at) => {
      if (result.status !== 'admitted')
        this.#limits.checkRefusal(keys[at]!, demand.from, amount, result);
    });
    return reply?.status;
  }
}
