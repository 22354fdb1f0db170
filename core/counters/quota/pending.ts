// A Hybrid add's writes to its own entry. An entry that stays undecided past its window stands
// whatever the limit. So an add that is held up puts its window off, and under load the writes that
// keep an entry from standing are resent sooner than those of new entries.
import { isPassing, type StoreError } from '../../errors.ts';
import { backoffMs, patienceMs } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { decodeEntry, replacement, sameGeneration } from '../items/entry.ts';
import type { Entry, Replaced } from '../items/entry.ts';
import { DECISION_WINDOW_MS } from '../limits.ts';

/** How far into its window an entry is put off. */
const PROLONG_AFTER_MS = 2_000;

/** Keeps the backoff near 100 ms. */
const URGENT_FAILURES = 5;

/** A store or a process that is slow from load must not be sent every entry a second time at once. */
const PROLONGS_AT_ONCE = 8;

/** What the adds on one key share. */
export interface PendingKey {
  readonly of: CounterKey;
  /** How many of them are putting their window off. */
  prolonging: number;
}

export class PendingEntry {
  /** As the add last wrote it. */
  entry: Entry;
  /** Whether the stream's consumer may have found the window put off, and left the entry. */
  prolonged = false;
  /** Whether the entry may be in the table undecided, now or by a late write. */
  open = false;
  readonly #ports: CounterPorts;
  readonly #key: PendingKey;
  #cancel: (() => void) | undefined;

  constructor(ports: CounterPorts, key: PendingKey, entry: Entry) {
    this.#ports = ports;
    this.#key = key;
    this.entry = entry;
  }

  /** Whether its window is still open, so that nobody takes it over. */
  get held(): boolean {
    return this.#ports.storeClock.now().earliest < this.entry.at + DECISION_WINDOW_MS;
  }

  /** Each copy of the write has a window of its own, however long it was throttled. */
  async create(before: Entry | undefined, inherited: bigint): Promise<Replaced> {
    const { storeClock } = this.#ports;
    // `latest` falls as the estimate narrows, and the add relies on the window that it began with.
    const at = (): number => Math.max(this.entry.at, storeClock.now().latest);
    const copy = (): Entry => ({ ...this.entry, inherited, at: at() });
    const replaced = await this.#send(before, Infinity, copy);
    const { found } = replaced;
    if (sameGeneration(this.entry, found) && found.state === 'pending') {
      [this.entry, this.open] = [found, true];
      this.#prolongInTime();
    }
    return replaced;
  }

  end(after: Entry): Promise<Replaced> {
    return this.#send(this.entry, URGENT_FAILURES, () => after);
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }

  async #send(before: Entry | undefined, slowest: number, copy: () => Entry): Promise<Replaced> {
    const { runtime, table } = this.#ports;
    const startedAt = runtime.clock.now();
    let unanswered: StoreError | undefined;
    for (let failures = 1; ; failures++) {
      const after = copy();
      try {
        const { applied, item } = await table.write(replacement(this.#key.of, before, after));
        return { found: applied ? after : item && decodeEntry(item), unanswered };
      } catch (error) {
        if (!isPassing(error)) throw error;
        if (error.fault === 'ambiguous') [unanswered, this.open] = [error, true];
        if (runtime.clock.now() - startedAt >= patienceMs(error)) throw error;
        await sleep(runtime.clock, backoffMs(runtime, Math.min(failures, slowest)));
      }
    }
  }

  #prolongInTime(): void {
    const { runtime, storeClock } = this.#ports;
    const delayMs = this.entry.at + PROLONG_AFTER_MS - storeClock.now().latest;
    this.#cancel = runtime.clock.after(Math.max(0, delayMs), () => void this.#prolong(1));
  }

  async #prolong(tries: number): Promise<void> {
    const { runtime, table, storeClock } = this.#ports;
    const key = this.#key;
    const again = (failures: number): void => {
      const delayMs = backoffMs(runtime, Math.min(failures, URGENT_FAILURES));
      this.#cancel = runtime.clock.after(delayMs, () => void this.#prolong(failures + 1));
    };
    if (key.prolonging === PROLONGS_AT_ONCE) return again(tries);
    const after = { ...this.entry, at: storeClock.now().latest + DECISION_WINDOW_MS };
    this.prolonged = true;
    key.prolonging++;
    const result = await table.write(replacement(key.of, this.entry, after)).catch(() => undefined);
    key.prolonging--;
    if (!this.#cancel) return;
    if (!result) return again(tries);
    if (!result.applied) return;
    this.entry = after;
    this.#prolongInTime();
  }
}
