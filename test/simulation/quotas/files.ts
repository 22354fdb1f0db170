// A few ids that are added, resized and removed over and over. The answers about each must look as
// if its calls took effect one at a time.
import type { Counters } from '../../../core/counters/api.ts';
import { TallylockError } from '../../../core/errors.ts';
import { call, type Call } from '../world/call.ts';
import type { Account } from './ledger.ts';
import type { Limits } from './limits.ts';
import { COUNTER, type Stage } from './stage.ts';

const KEY = 'org';

interface FileCall extends Call<string> {
  readonly kind: 'add' | 'resize' | 'remove' | 'list';
  readonly id: string;
  readonly amount: number;
  readonly keys: readonly string[];
}

export class Files {
  readonly #stage: Stage;
  readonly #limits: Limits;
  readonly #calls: FileCall[] = [];

  constructor(stage: Stage, limits: Limits) {
    this.#stage = stage;
    this.#limits = limits;
  }

  async change(): Promise<void> {
    const { world, sidecars } = this.#stage;
    const { dice } = world;
    const sidecar = await sidecars.any();
    const id = `file-${dice.whole(1, 2)}`;
    const last = this.#calls.findLast((made) => made.id === id && made.kind !== 'resize');
    const seemsThere = last?.kind === 'add' && last.answer !== 'limit-reached';
    const kind = seemsThere
      ? dice.pick(['add', 'resize', 'resize', 'resize', 'remove'] as const)
      : 'add';
    const amount = dice.whole(1, kind === 'add' ? 2 : 6);
    const made: FileCall = { kind, id, amount, keys: [KEY], from: world.now, until: Infinity };
    this.#calls.push(made);
    this.#limits.demands.push(made);
    const entry = { counter: COUNTER, key: KEY, id, amount: BigInt(amount) };
    const send = async (counters: Counters): Promise<string> => {
      if (kind === 'remove') return (await counters.remove(entry)) ? 'removed' : 'not_found';
      try {
        return (await counters[kind](entry)).status;
      } catch (error) {
        const code = error instanceof TallylockError && error.code;
        if (code === 'already_exists' || code === 'not_found') return code;
        throw error;
      }
    };
    const answer = await call(sidecar, made, [kind, id, amount], send);
    if (answer && kind === 'resize') world.reach(`resize: ${answer}`);
  }

  checkEnd(accounts: readonly Account[]): void {
    const { world } = this.#stage;
    const entries = accounts.find(({ key }) => key === KEY)?.entries;
    for (const [id, own] of Map.groupBy(this.#calls, (made) => made.id)) {
      const end = { id, amount: 0, keys: [], from: world.now, until: world.now };
      const listed: FileCall = { ...end, kind: 'list', answer: String(entries?.get(id) ?? 0) };
      if (!explicable([...own, listed]))
        world.violate('C4', `no order explains the answers about ${id}`);
    }
  }
}

/** The answers that a call may get when its id has this amount, each with the amount after it. */
function outcomes(held: number, { kind, amount }: FileCall): Record<string, number> {
  if (kind === 'list') return { [held]: held };
  if (kind === 'remove') return { [held ? 'removed' : 'not_found']: 0 };
  if (kind === 'resize' && !held) return { not_found: 0 };
  if (kind === 'add' && held && held !== amount) return { already_exists: held };
  return amount > held ? { admitted: amount, 'limit-reached': held } : { admitted: amount };
}

/** A call that failed may take effect at any later moment, or never. */
function explicable(calls: readonly FileCall[]): boolean {
  const deadEnds = new Set<string>();
  const search = (open: readonly FileCall[], held: number): boolean => {
    const latest = Math.min(...open.flatMap(({ answer, until }) => (answer ? until : [])));
    if (latest === Infinity) return true;
    const place = `${held} ${open.map((one) => calls.indexOf(one))}`;
    if (deadEnds.has(place)) return false;
    deadEnds.add(place);
    return open.some(
      (next) =>
        next.from <= latest &&
        Object.entries(outcomes(held, next)).some(
          ([answer, after]) =>
            (next.answer ?? answer) === answer &&
            search(
              open.filter((one) => one !== next),
              after,
            ),
        ),
    );
  };
  return search(calls, 0);
}
