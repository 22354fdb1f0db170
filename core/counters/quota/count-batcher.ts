// All of one process's traffic to one quota key's counts. Concurrent calls share its reads and
// its writes, and these run one at a time, so what the batcher knows only moves forward.
import { readMany } from '../../batch-read.ts';
import type { StoreError } from '../../errors.ts';
import type { Item } from '../../table.ts';
import type { CounterKey, CounterObserver, CounterPorts } from '../api.ts';
import { countKeys, decodeBestEffort, decodeCounts, type Counts } from '../items/counts.ts';
import { endEpoch, isUnsure, mostUsage } from '../items/doubt.ts';
import { bestEffortKey, entryKey } from '../items/layout.ts';
import { declaredName } from '../items/period-name.ts';
import { ENTRIES_PER_TRANSACTION } from '../limits.ts';
import { Batcher, type Job } from '../writing/batcher.ts';
import { untilDecided } from '../writing/rounds.ts';
import type { CountResult, Writer } from '../writing/writer.ts';
import { AddLimiter } from './add-limiter.ts';
import {
  chooseBatch,
  countsByStep,
  countUpdate,
  demandOf,
  type Batch,
  type Step,
} from './batch.ts';
import { RecountWait } from './recount-wait.ts';

/** How long a reading serves under load. Every write renews half of it anyway. */
const READING_MS = 1_000;

type Outcome =
  | { readonly status: 'done'; readonly markedBy?: string }
  | { readonly status: 'refused' }
  /** The epoch moved on, or a transaction's step found its entry changed or its key paused. */
  | { readonly status: 'stale'; readonly found?: Item; readonly paused?: boolean }
  /** Of a Hybrid step: the count's write may have applied, or may still apply. */
  | { readonly status: 'unknown'; readonly error: StoreError };

export type StepResult = Outcome & { readonly counts: Counts };

type CountJob = Job<Step | 'read' | 'announce', StepResult>;

export class CountBatcher {
  readonly of: CounterKey;
  readonly writer: Writer;
  readonly limiter = new AddLimiter(() => (this.#counts ? mostUsage(this.#counts) : 0n));
  readonly recounts: RecountWait;
  prolonging = 0;
  readonly #ports: CounterPorts;
  readonly #observer: CounterObserver | undefined;
  readonly #jobs: Batcher<CountJob['input'], StepResult>;
  #counts: Counts | undefined;
  #readAt = -Infinity;
  /** Of the Hybrid adds that may still withdraw their entry, lowest first. */
  readonly #openTickets = new Set<number>();
  #lastMarked = 0;
  #lastAnnounced = 0;

  constructor(ports: CounterPorts, writer: Writer, of: CounterKey, observer?: CounterObserver) {
    this.of = of;
    this.writer = writer;
    this.recounts = new RecountWait(ports, of, () => this.read());
    this.#ports = ports;
    this.#observer = observer;
    const { clock } = ports.runtime;
    this.#jobs = new Batcher(clock, ENTRIES_PER_TRANSACTION, (jobs) => this.#run(jobs), true);
  }

  get busy(): boolean {
    return this.#jobs.busy;
  }

  /** The counts as the batcher last saw them, if that was a moment ago. */
  get recent(): Counts | undefined {
    return this.#ports.runtime.clock.now() - this.#readAt < READING_MS ? this.#counts : undefined;
  }

  /** The counts as they stand at some time after this call. */
  async read(): Promise<Counts> {
    return (await this.#jobs.submit('read')).counts;
  }

  /** A step with a write of its own waits for any recount, and is never refused out of doubt. */
  take(step: Step): Promise<StepResult> {
    if (!step.write) return this.#jobs.submit(step);
    return untilDecided(this.of, async () => {
      const result = await this.#jobs.submit(step);
      if (result.status === 'unknown') throw result.error;
      if (result.status === 'stale' && result.paused) {
        await this.recounts.afterPause(result.counts);
        return undefined;
      }
      const demand = result.status === 'refused' && demandOf(step);
      if (!demand || !isUnsure(result.counts, demand)) return result;
      await this.recounts.untilSure(result.counts, demand);
      return undefined;
    });
  }

  /** Runs a Hybrid add. Until it ends, the writer's mark says that its entry may be withdrawn. */
  async withTicket<T>(ticket: number, add: () => Promise<T>): Promise<T> {
    this.#openTickets.add(ticket);
    try {
      return await add();
    } finally {
      this.#openTickets.delete(ticket);
      if (this.#openTickets.size === 0 && this.#lastMarked > this.#lastAnnounced) {
        // This add held the mark back, and no write is coming to move it. Without one, the
        // entries behind it are only counted later, so a failure is not the caller's concern.
        await this.#jobs.submit('announce').catch(() => undefined);
      }
    }
  }

  async #run(jobs: CountJob[]): Promise<void> {
    const open = new Map<Step, CountJob>();
    for (const job of jobs) if (typeof job.input !== 'string') open.set(job.input, job);
    const where = (test: (step: Step) => unknown): Step[] => [...open.keys()].filter(test);
    const settle = (outcome: Outcome, steps: readonly Step[], at = counts): void => {
      for (const step of steps) {
        open.get(step)?.resolve({ ...outcome, counts: at });
        open.delete(step);
      }
    };

    // A transaction does not return the count, so its steps read it every time.
    const mustRead = jobs.some(({ input }) => input === 'read' || Boolean((input as Step).write));
    const recent = mustRead ? undefined : this.recent;
    const unread = where((step) => step.unread);
    let { counts, entries } = recent ? { counts: recent, entries: [] } : await this.#read(unread);
    let fresh = !recent;
    for (const job of jobs) if (job.input === 'read') job.resolve({ status: 'done', counts });
    unread.forEach(
      (step, n) => entries[n] && settle({ status: 'stale', found: entries[n] }, [step]),
    );
    const held = where(({ write }) => write && this.recounts.isPaused(counts));
    settle({ status: 'stale', paused: true }, held);

    await untilDecided(this.of, async () => {
      const { epoch } = counts.bestEffort;
      const fenced = where((step) => !step.write && step.epoch !== epoch);
      settle({ status: 'stale' }, fenced);
      const batch = chooseBatch([...open.keys()], counts);
      // A refusal must rest on a count that was read during the call.
      if (batch.steps.length === 0 && (fresh || open.size === 0)) return true;
      const result = batch.steps.length > 0 ? await this.#write(batch, counts) : undefined;
      if (result?.status === 'unknown') settle(result, batch.steps);
      counts = this.#counts = await this.#countsAfter(result, batch, counts);
      // A transaction does not return the count, and others may have lowered it before.
      fresh = result?.status !== 'applied' || !batch.steps.some(({ write }) => write);
      if (result?.status === 'applied') {
        const done = { status: 'done', markedBy: result.markedBy } as const;
        for (const [step, at] of countsByStep(batch, counts)) settle(done, [step], at);
      }
      if (result?.status === 'refused') {
        const changed = where(({ write }) => write && result.failed?.includes(write));
        settle({ status: 'stale' }, changed);
      }
      return undefined;
    });
    settle({ status: 'refused' }, [...open.keys()]);

    const announcers = jobs.filter(({ input }) => input === 'announce');
    if (announcers.length > 0) await this.#announce(counts);
    for (const job of announcers) job.resolve({ status: 'done', counts });
  }

  /** One request for the counts and the entries of these steps. */
  async #read(steps: readonly Step[]): Promise<{ counts: Counts; entries: (Item | undefined)[] }> {
    const { runtime, table } = this.#ports;
    const keys = countKeys(this.of);
    const ids = [...new Set(steps.map(({ id }) => id))];
    const entryKeys = ids.map((id) => entryKey({ ...this.of, id }));
    const items = await readMany(runtime, table, [...keys, ...entryKeys]);
    const counts = (this.#counts = decodeCounts(items.slice(0, keys.length)));
    this.#readAt = runtime.clock.now();
    const gap = Number(counts.bestEffort.count - counts.eventual.count);
    this.#observer?.gapSeen(declaredName(this.of.counter), Math.abs(gap));
    return { counts, entries: steps.map(({ id }) => items[keys.length + ids.indexOf(id)]) };
  }

  async #write(batch: Batch, counts: Counts): Promise<CountResult> {
    const { of, writer } = this;
    const { item: seen, epoch } = counts.bestEffort;
    const tickets = batch.steps.flatMap(({ ticket }) => ticket ?? []);
    const alongside = batch.steps.flatMap(({ write }) => write ?? []);
    const update = countUpdate(of, batch, counts, this.#ports.storeClock.now().latest);
    const write = { key: bestEffortKey(of), ...update, seen, decided: this.#decidedWith(tickets) };
    const result = await (alongside.length > 0
      ? writer.transact(write, alongside, endEpoch(of, epoch))
      : writer.write(write));
    if (result.status !== 'applied') return result;
    for (const ticket of tickets) this.#openTickets.delete(ticket);
    if (result.markedBy) {
      this.#lastMarked = Math.max(this.#lastMarked, ...tickets);
      this.#lastAnnounced = write.decided;
    }
    return result;
  }

  async #countsAfter(result: CountResult | undefined, batch: Batch, was: Counts): Promise<Counts> {
    if (result && 'item' in result && result.item) {
      return { ...was, bestEffort: decodeBestEffort(result.item) };
    }
    if (result?.status !== 'applied') return (await this.#read([])).counts;
    const count = was.bestEffort.count + batch.delta;
    const released = was.bestEffort.released + batch.released;
    return { ...was, bestEffort: { ...was.bestEffort, count, released } };
  }

  async #announce({ bestEffort: { item: seen } }: Counts): Promise<void> {
    if (this.#lastAnnounced >= this.#lastMarked) return;
    const decided = (this.#lastAnnounced = this.#decidedWith([]));
    await this.writer.write({ key: bestEffortKey(this.of), changes: [], when: [], seen, decided });
  }

  /** The highest ticket up to which no add is undecided, once these have been admitted. */
  #decidedWith(admitted: readonly number[]): number {
    for (const ticket of this.#openTickets) if (!admitted.includes(ticket)) return ticket - 1;
    return this.writer.stamp();
  }
}
