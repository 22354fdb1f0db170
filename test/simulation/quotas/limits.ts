// SetLimit, and the check that every call obeys the latest limit that had been answered.
import type { AddResult } from '../../../core/counters/api.ts';
import { call, type Call } from '../world/call.ts';
import { seconds } from '../world/world.ts';
import type { Account } from './ledger.ts';
import { COUNTER, KEYS, type Stage } from './stage.ts';

interface Setting extends Call<unknown> {
  readonly key: string;
  readonly limit: number;
}

/** A call that asks for room. One that failed may take effect at any later time. */
export interface Demand extends Call<unknown> {
  readonly keys: readonly string[];
}

export class Limits {
  readonly demands: Demand[] = [];
  readonly #stage: Stage;
  readonly #settings: Setting[] = [];

  constructor(stage: Stage) {
    this.#stage = stage;
  }

  async set(key: string, wanted?: 'small'): Promise<void> {
    const { world, scenario, sidecars } = this.#stage;
    const { dice } = world;
    const sidecar = await sidecars.any();
    const declared = world.now > scenario.turnsAt ? (['new', 'new'] as const) : [];
    const plan =
      wanted ?? dice.pick([undefined, undefined, 'small', 'large', ...declared] as const);
    const number = !plan && dice.chance(0.7) ? dice.whole(0, 12) : undefined;
    const limit = plan ? scenario.plans[plan] : (number ?? scenario.limit);
    const setting = { key, limit, from: world.now, until: Infinity };
    this.#settings.push(setting);
    const request = {
      counter: COUNTER,
      key,
      plan,
      limit: number === undefined ? undefined : BigInt(number),
    };
    await call(sidecar, setting, ['setLimit', key, plan, limit], (counters) =>
      counters.setLimit(request),
    );
  }

  async checkEnd(): Promise<void> {
    const { world, sidecars } = this.#stage;
    for (const key of KEYS) {
      const record = { from: world.now, until: Infinity };
      const usage = await call(await sidecars.any(), record, ['get', key], (counters) =>
        counters.get({ counter: COUNTER, key }),
      );
      const possible = this.#possible(key, record.from);
      if (possible.includes(Number(usage?.limit))) continue;
      world.violate(
        'limit',
        `${key} ends with a limit of ${usage?.limit}, not ${possible.join(' or ')}`,
      );
    }
  }

  checkRefusal(key: string, from: number, growth: number, { used, limit }: AddResult): void {
    const { world } = this.#stage;
    const possible = this.#possible(key, from);
    world.reach('refused by a limit');
    if (possible.includes(Number(limit)) && Number(used) + growth > Number(limit)) return;
    const refusal = `${growth} more was refused with ${used} of ${limit} used`;
    world.violate(
      'limit',
      `at ${seconds(world.now)}, ${refusal}; the limit of ${key} was ${possible.join(' or ')}`,
    );
  }

  /** For one write of a caller. Healing raises the count too, and the epoch with it. */
  checkGrowth(before: Account | undefined, after: Account): void {
    const { world, scenario } = this.#stage;
    const raised =
      after.bestEffort > (before?.bestEffort ?? 0) && after.epoch === (before?.epoch ?? 0);
    const grown = scenario.enforcement === 'Strict' && after.admitted > (before?.admitted ?? 0);
    if (!raised && !grown) return;
    const open = this.demands.filter(({ keys, answer }) => !answer && keys.includes(after.key));
    const limit = Math.max(
      ...this.#possible(after.key, Math.min(world.now, ...open.map(({ from }) => from))),
    );
    const total = grown ? after.admitted : after.bestEffort;
    if (total <= limit) return;
    world.violate(
      'limit',
      `at ${seconds(world.now)}, ${after.key} was taken to ${total} against a limit of ${limit}`,
    );
  }

  /** The limits that may have been in force at some time since `from`. */
  #possible(key: string, from: number): number[] {
    const first = { key, limit: this.#stage.scenario.limit, from: -2, until: -1, answer: true };
    const own = [first, ...this.#settings.filter((setting) => setting.key === key)];
    const replaces = (later: Setting, { answer, until }: Setting) =>
      answer && later.answer && until <= later.from && later.until <= from;
    return own
      .filter((one) => !own.some((later) => replaces(later, one)))
      .map(({ limit }) => limit);
  }
}
