// An import with pruning, beside callers whose ids are all newer than its file.
import { Reconciler } from '../../../core/counters/adoption/reconcile.ts';
import { call } from '../world/call.ts';
import type { Account } from './ledger.ts';
import { COUNTER, KEYS, type Stage } from './stage.ts';

export const isImported = (id: string): boolean => id.startsWith('row-');

export class Import {
  readonly #stage: Stage;
  /** Two files, of which the second is the newer. */
  readonly #files: Map<string, number>[];

  constructor(stage: Stage) {
    const { dice } = stage.world;
    this.#stage = stage;
    const row = (): [string, number] => [`row-${dice.whole(1, 6)}`, dice.whole(1, 3)];
    this.#files = [0, 1].map(() => new Map(Array.from({ length: 4 }, row)));
  }

  /** Returns whether it came to the end. */
  async run(file: 0 | 1): Promise<boolean> {
    const { world, sidecars } = this.#stage;
    const rows = this.#files[file]!;
    const takenAt = Math.floor(world.epochMs) - 2_000 + file;
    const record = { from: world.now, until: Infinity };
    const done = await call(
      await sidecars.any(),
      record,
      ['import', file, rows],
      async ({ ports, list }) => {
        const reconciler = new Reconciler(ports, { takenAt });
        for (const key of KEYS) {
          const of = { counter: COUNTER, key };
          const ids = new Set(rows.keys());
          let pageToken = '';
          do {
            const page = await list({ ...of, pageToken });
            for (const { id } of page.entries) ids.add(id);
            pageToken = page.nextPageToken;
          } while (pageToken);
          const wanted = [...ids].map((id) => ({ id, amount: BigInt(rows.get(id) ?? 0) }));
          for (const { change } of await reconciler.reconcile(of, wanted))
            world.reach(`import: ${change}`);
        }
        return true;
      },
      ({ code }) => !world.faults.calm && code === 'deadline_exceeded',
    );
    return done === true;
  }

  checkEnd(accounts: readonly Account[]): void {
    const wanted = String([...this.#files[1]!].sort());
    for (const key of KEYS) {
      const entries = accounts.find((account) => account.key === key)?.entries ?? [];
      const found = String([...entries].filter(([id]) => isImported(id)).sort());
      if (found !== wanted)
        this.#stage.world.violate('import', `${key} has ${found}, and the file ${wanted}`);
    }
  }
}
