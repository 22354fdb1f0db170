// One process's writes to count items. None applies twice, and where it can be known the caller
// learns whether it applied: by the writer's mark, or by the token of a transaction.
import { StoreError } from '../../errors.ts';
import { checkFormat, updateItem } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { Item, ItemKey, Write } from '../../table.ts';
import type { CounterPorts } from '../api.ts';
import { dropOldMarks, floorOf, joinedOf, leaveMark, markOf } from '../items/marks.ts';
import { setMark, stampIsUnused, type Clauses } from '../items/marks.ts';

/** Half the time for which the store remembers a transaction's token. */
const TOKEN_MS = 300_000;

export interface CountWrite extends Clauses {
  readonly key: ItemKey;
  /** The item as last seen, which tells whether it has room for a mark. */
  readonly seen?: Item;
  /** Goes into the writer's mark. */
  readonly decided?: number;
  /** Picks the throttles and conflicts to answer as `yielded`, in place of waiting them out. */
  readonly yieldsTo?: (refusal: StoreError) => boolean;
}

export type CountResult =
  /** Final: no copy of the write can land later. */
  | {
      readonly status: 'applied' | 'refused';
      /** The count item, when the store returned it. */
      readonly item?: Item;
      /** The name under which the write left a mark. */
      readonly markedBy?: string;
      /** The other writes of a transaction whose condition failed. */
      readonly failed?: readonly Write[];
    }
  | { readonly status: 'yielded'; readonly error: StoreError }
  /** It got no answer, and nothing tells what became of it. It may have applied, or may still. */
  | { readonly status: 'unknown'; readonly error: StoreError };

/** Takes the error of an earlier copy that got no answer. */
type Attempt = (unanswered: StoreError | undefined) => Promise<CountResult>;

export class Writer {
  readonly #ports: CounterPorts;
  #id: string;
  #lastStamp = 0;

  constructor(ports: CounterPorts) {
    this.#id = ports.runtime.random.id(10);
    this.#ports = ports;
  }

  get id(): string {
    return this.#id;
  }

  /** From now on its marks say nothing about the tickets that it has taken so far. */
  rename(): void {
    this.#id = this.#ports.runtime.random.id(10);
  }

  /** Always rises. It follows store time in microseconds so that old marks can be told apart. */
  stamp(): number {
    this.#lastStamp = Math.max(this.#lastStamp + 1, this.#now() * 1000);
    return this.#lastStamp;
  }

  canMark(seen: Item | undefined): boolean {
    return leaveMark(seen, this.id, { s: 0 }, this.#now()) !== undefined;
  }

  /** A plain write. Writes to one item must not overlap. After an error, it cannot apply. */
  write(write: CountWrite): Promise<CountResult> {
    const { key, seen, decided } = write;
    this.#lastStamp = Math.max(this.#lastStamp, floorOf(seen));
    const [id, stamp, now] = [this.#id, this.stamp(), this.#now()];
    const marking = leaveMark(seen, id, { s: stamp, d: decided }, now);
    const parts = [write, dropOldMarks(seen, id, now), ...(marking ? [marking] : [])];
    const markedBy = marking && id;
    const attempt: Attempt = async (unanswered) => {
      if (unanswered && !marking) return { status: 'unknown', error: unanswered };
      const { applied, item } = await this.#ports.table.write(update(key, parts));
      return applied ? { status: 'applied', item, markedBy } : { status: 'refused', item };
    };
    return this.#send(write, attempt, async (seenLast, error) => {
      let item = seenLast;
      const shutOut = joinedOf(item) >= (marking?.joinsBelow ?? Infinity) && floorOf(item) < stamp;
      if (shutOut && !markOf(item, id)) return { status: 'refused', item };
      if (markOf(item, id)?.s !== stamp) item = await this.#cancel(key, id, stamp, item);
      const mark = markOf(item, id);
      // The mark was dropped meanwhile, and with it the only record of what happened.
      if (!mark) return { status: 'unknown', error };
      return mark.s === stamp ? { status: 'applied', item, markedBy } : { status: 'refused', item };
    });
  }

  /**
   * The write and those `alongside` it, as a transaction. It needs no mark. `fence` must make its
   * condition fail for good, and is sent if a copy that got no answer may still land.
   */
  transact(write: CountWrite, alongside: readonly Write[], fence?: Write): Promise<CountResult> {
    const { runtime, table } = this.#ports;
    const actions = [
      ...alongside,
      update(write.key, [write, dropOldMarks(write.seen, this.#id, this.#now())]),
    ];
    let token = '';
    let sentAt = 0;
    const attempt: Attempt = async (unanswered) => {
      if (!unanswered) [token, sentAt] = [runtime.random.id(22), runtime.clock.now()];
      else if (runtime.clock.now() - sentAt > TOKEN_MS)
        return { status: 'unknown', error: unanswered };
      const result = await table.transact(actions, token);
      if (result.applied) return { status: 'applied' };
      return {
        status: 'refused',
        item: result.failed.find(({ index }) => index === alongside.length)?.item,
        failed: result.failed.flatMap(({ index }) => alongside[index] ?? []),
      };
    };
    return this.#send(write, attempt, async (_, error) => {
      if (!fence) return { status: 'unknown', error };
      await retry(runtime, () => table.write(fence));
      return retry(runtime, () => attempt(error));
    });
  }

  #now(): number {
    return this.#ports.storeClock.now().earliest;
  }

  /**
   * Repeats the attempt through passing faults. If a resend is refused, an earlier copy may have
   * applied, or may land once its condition holds again: `findOut` settles that.
   */
  async #send(
    { yieldsTo }: CountWrite,
    attempt: Attempt,
    findOut: (item: Item | undefined, unanswered: StoreError) => Promise<CountResult>,
  ): Promise<CountResult> {
    let unanswered: StoreError | undefined;
    let result: CountResult;
    try {
      result = await retry(this.#ports.runtime, () =>
        attempt(unanswered).catch((error: unknown): CountResult => {
          if (!(error instanceof StoreError)) throw error;
          if (error.fault === 'ambiguous') unanswered = error;
          const isBusy = error.fault === 'throttled' || error.fault === 'conflict';
          if (!isBusy || unanswered || !yieldsTo?.(error)) throw error;
          return { status: 'yielded', error };
        }),
      );
      if (result.status === 'refused' && unanswered)
        result = await findOut(result.item, unanswered);
    } catch (error) {
      if (unanswered && error instanceof StoreError) return { status: 'unknown', error };
      throw error;
    }
    if ('item' in result && result.item) checkFormat(result.item);
    return result;
  }

  /** Uses up the stamp, unless a copy of its write has. Returns the item as it then stands. */
  async #cancel(
    key: ItemKey,
    id: string,
    stamp: number,
    seen: Item | undefined,
  ): Promise<Item | undefined> {
    const changes = [setMark(id, { s: this.stamp(), d: markOf(seen, id)?.d })];
    const fence = updateItem(key, changes, stampIsUnused(id, stamp));
    return (await retry(this.#ports.runtime, () => this.#ports.table.write(fence))).item;
  }
}

function update(key: ItemKey, parts: readonly Clauses[]): Write {
  const changes = parts.flatMap((part) => part.changes);
  return updateItem(key, changes, ...parts.flatMap((part) => part.when));
}
