// One process's writes to count items. Each applies once or never, and the caller learns which.
import { all, set } from '../../clauses.ts';
import { StoreError } from '../../errors.ts';
import { checkFormat, FORMAT, knownFormat } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { Change, Condition, Item, ItemKey, Write } from '../../table.ts';
import type { CounterPorts } from '../api.ts';
import { dropOldMarks, floorOf, markOf, setMark, stampIsUnused } from '../items/marks.ts';

export interface CountWrite {
  readonly key: ItemKey;
  readonly changes: readonly Change[];
  readonly when: readonly Condition[];
  /** Goes into the writer's mark. */
  readonly decided?: number;
  /** Writes to other items, which make this one a transaction. */
  readonly alongside?: readonly Write[];
  /** Answer `throttled` where waiting would be the only other way. */
  readonly impatient?: boolean;
}

export interface CountResult {
  /** Anything but `applied` is final too: no copy of the write can land later. */
  readonly status: 'applied' | 'refused' | 'throttled';
  /** The count item, when the store returned it. */
  readonly item?: Item;
  /** The writes in `alongside` whose condition failed. */
  readonly failed?: readonly Write[];
}

export class Writer {
  readonly id: string;
  readonly #ports: CounterPorts;
  #lastStamp = 0;

  constructor(ports: CounterPorts) {
    this.id = ports.runtime.random.id(10);
    this.#ports = ports;
  }

  /** Always rises. It follows store time in microseconds so that old marks can be told apart. */
  stamp(): number {
    this.#lastStamp = Math.max(this.#lastStamp + 1, this.#ports.storeClock.now().earliest * 1000);
    return this.#lastStamp;
  }

  /** Writes to one item must not overlap. After an error, the write may still apply. */
  async write(write: CountWrite): Promise<CountResult> {
    const stamp = this.stamp();
    let doubt: StoreError | undefined;
    const result = await retry(this.#ports.runtime, async (): Promise<CountResult> => {
      try {
        return await this.#send(write, stamp);
      } catch (error) {
        if (!(error instanceof StoreError)) throw error;
        if (error.fault === 'ambiguous') doubt = error;
        if (error.fault === 'throttled' && write.impatient && !doubt)
          return { status: 'throttled' };
        throw error;
      }
    });
    if (result.item) checkFormat(result.item);
    this.#lastStamp = Math.max(this.#lastStamp, floorOf(result.item));
    if (markOf(result.item, this.id)?.s === stamp) return { status: 'applied', item: result.item };
    if (result.status === 'applied' || !doubt) return result;
    return { ...result, ...(await this.#cancel(write.key, stamp, doubt)) };
  }

  /** Keeps the item small. A failure is left to the next writer. */
  async trimMarks(key: ItemKey, item: Item | undefined): Promise<void> {
    const { runtime, table, storeClock } = this.#ports;
    const write = item && dropOldMarks(key, item, storeClock.now().earliest);
    if (!write) return;
    await table.write(write).catch((error: unknown) => {
      runtime.log.debug({ err: error }, 'could not drop old marks from a count');
    });
  }

  async #send(write: CountWrite, stamp: number): Promise<CountResult> {
    const { key, changes, when, decided, alongside = [] } = write;
    const update: Write = {
      op: 'update',
      key,
      changes: [set('v', FORMAT), setMark(this.id, { s: stamp, d: decided }), ...changes],
      when: all(knownFormat, stampIsUnused(this.id, stamp), ...when),
    };
    if (alongside.length === 0) {
      const { applied, item } = await this.#ports.table.write(update);
      return { status: applied ? 'applied' : 'refused', item };
    }
    const result = await this.#ports.table.transact([...alongside, update]);
    if (result.applied) return { status: 'applied' };
    return {
      status: 'refused',
      item: result.failed.find(({ index }) => index === alongside.length)?.item,
      failed: result.failed.flatMap(({ index }) => alongside[index] ?? []),
    };
  }

  /** A resend was refused, but an earlier copy may land once its condition holds again. */
  async #cancel(key: ItemKey, stamp: number, doubt: StoreError): Promise<CountResult> {
    const fence: Write = {
      op: 'update',
      key,
      changes: [set('v', FORMAT), setMark(this.id, { s: this.stamp() })],
      when: all(knownFormat, stampIsUnused(this.id, stamp)),
    };
    const { item } = await retry(this.#ports.runtime, () => this.#ports.table.write(fence));
    const mark = markOf(item, this.id);
    // The mark was dropped meanwhile, and with it the only record of what happened.
    if (!mark) throw doubt;
    return { status: mark.s === stamp ? 'applied' : 'refused', item };
  }
}
