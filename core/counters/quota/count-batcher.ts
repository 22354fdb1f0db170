// All of one process's traffic to one quota key's counts. Concurrent calls share its reads and
// its writes, and these run one at a time, so what the batcher knows only moves forward.
import type { CounterKey, CounterObserver, CounterPorts } from '../api.ts';
import { Batcher, type Job } from '../writing/batcher.ts';
import { decodeBestEffort, readCounts, usage } from '../items/counts.ts';
import type { Counts } from '../items/counts.ts';
import { bestEffortKey } from '../items/layout.ts';
import { declaredName } from '../items/period-name.ts';
import { ENTRIES_PER_TRANSACTION } from '../limits.ts';
import { chooseBatch, countsByStep, countUpdate, type Batch, type Step } from './batch.ts';
import { untilDecided } from '../writing/rounds.ts';
import { AddLimiter } from './add-limiter.ts';
import type { CountResult, Writer } from '../writing/writer.ts';

/** How long a reading serves under load. Every write renews half of it anyway. */
const READING_MS = 1_000;

export interface StepResult {
  /** `stale`: the epoch moved on, or a Strict step found its entry changed. */
  readonly status: 'done' | 'refused' | 'stale';
  readonly counts: Counts;
}

type CountJob = Job<Step | 'read' | 'announce', StepResult>;

export class CountBatcher {
  readonly of: CounterKey;
  readonly writer: Writer;
  readonly limiter = new AddLimiter(() => (this.#counts ? usage(this.#counts) : 0n));
  readonly #ports: CounterPorts;
  readonly #observer: CounterObserver | undefined;
  readonly #jobs: Batcher<CountJob['input'], StepResult>;
  #counts: Counts | undefined;
  #readAt = -Infinity;
  /** Of the Hybrid adds that may still withdraw their entry, lowest first. */
  readonly #openTickets = new Set<number>();
  #lastAdmitted = 0;
  #lastAnnounced = 0;

  constructor(ports: CounterPorts, writer: Writer, of: CounterKey, observer?: CounterObserver) {
    this.of = of;
    this.writer = writer;
    this.#ports = ports;
    this.#observer = observer;
    const { clock } = ports.runtime;
    this.#jobs = new Batcher(clock, ENTRIES_PER_TRANSACTION, (jobs) => this.#run(jobs));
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

  take(step: Step): Promise<StepResult> {
    return this.#jobs.submit(step);
  }

  /** Runs a Hybrid add. Until it ends, the writer's mark says that its entry may be withdrawn. */
  async withTicket<T>(add: (ticket: number) => Promise<T>): Promise<T> {
    const ticket = this.writer.stamp();
    this.#openTickets.add(ticket);
    try {
      return await add(ticket);
    } finally {
      this.#openTickets.delete(ticket);
      if (this.#openTickets.size === 0 && this.#lastAdmitted > this.#lastAnnounced) {
        // This add held the mark back, and no write is coming to move it. Without one, the
        // entries behind it are only counted later, so a failure is not the caller's concern.
        await this.#jobs.submit('announce').catch(() => undefined);
      }
    }
  }

  async #run(jobs: CountJob[]): Promise<void> {
    // A transaction does not return the count, so Strict steps read it every time.
    const mustRead = jobs.some(({ input }) => input === 'read' || Boolean((input as Step).write));
    const recent = mustRead ? undefined : this.recent;
    let counts = recent ?? (await this.#read());
    let fresh = !recent;
    const open = new Map<Step, CountJob>();
    for (const job of jobs) {
      if (job.input === 'read') job.resolve({ status: 'done', counts });
      else if (job.input !== 'announce') open.set(job.input, job);
    }
    const settle = (status: StepResult['status'], steps: readonly Step[], at = counts): void => {
      for (const step of steps) {
        open.get(step)?.resolve({ status, counts: at });
        open.delete(step);
      }
    };
    const where = (test: (step: Step) => boolean): Step[] => [...open.keys()].filter(test);

    await untilDecided(this.of, async () => {
      const { epoch } = counts.bestEffort;
      settle(
        'stale',
        where((step) => !step.write && step.epoch !== epoch),
      );
      const batch = chooseBatch([...open.keys()], counts);
      // A refusal must rest on a count that was read during the call.
      if (batch.steps.length === 0 && (fresh || open.size === 0)) return true;
      const result = batch.steps.length > 0 ? await this.#write(batch, counts) : undefined;
      counts = this.#counts = await this.#countsAfter(result, batch, counts);
      fresh = true;
      if (result?.status === 'applied') {
        for (const [step, at] of countsByStep(batch, counts)) settle('done', [step], at);
      }
      settle(
        'stale',
        where(({ write }) => Boolean(write && result?.failed?.includes(write))),
      );
      return undefined;
    });
    settle('refused', [...open.keys()]);

    const announcers = jobs.filter(({ input }) => input === 'announce');
    if (announcers.length > 0) await this.#announce();
    for (const job of announcers) job.resolve({ status: 'done', counts });
  }

  async #read(): Promise<Counts> {
    const counts = (this.#counts = await readCounts(this.#ports, this.of));
    this.#readAt = this.#ports.runtime.clock.now();
    const gap = Number(counts.bestEffort.count - counts.eventual.count);
    this.#observer?.gapSeen(declaredName(this.of.counter), Math.abs(gap));
    return counts;
  }

  async #write(batch: Batch, counts: Counts): Promise<CountResult> {
    const { steps } = batch;
    const key = bestEffortKey(this.of);
    const tickets = steps.flatMap(({ ticket }) => ticket ?? []);
    const decided = this.#decidedWith(tickets);
    const result = await this.writer.write({
      key,
      ...countUpdate(this.of, batch, counts, this.#ports.storeClock.now().latest),
      decided,
      alongside: steps.flatMap(({ write }) => write ?? []),
    });
    if (result.status !== 'applied') return result;
    this.#lastAdmitted = Math.max(this.#lastAdmitted, ...tickets);
    this.#lastAnnounced = decided;
    for (const ticket of tickets) this.#openTickets.delete(ticket);
    await this.writer.trimMarks(key, result.item ?? counts.bestEffort.item);
    return result;
  }

  async #countsAfter(result: CountResult | undefined, batch: Batch, was: Counts): Promise<Counts> {
    if (result?.item) return { ...was, bestEffort: decodeBestEffort(result.item) };
    if (result?.status !== 'applied') return this.#read();
    const count = was.bestEffort.count + batch.delta;
    const released = was.bestEffort.released + batch.released;
    return { ...was, bestEffort: { ...was.bestEffort, count, released } };
  }

  async #announce(): Promise<void> {
    if (this.#lastAnnounced >= this.#lastAdmitted) return;
    const decided = (this.#lastAnnounced = this.#decidedWith([]));
    await this.writer.write({ key: bestEffortKey(this.of), changes: [], when: [], decided });
  }

  /** The highest ticket up to which no add is undecided, once these have been admitted. */
  #decidedWith(admitted: readonly number[]): number {
    for (const ticket of this.#openTickets) if (!admitted.includes(ticket)) return ticket - 1;
    return this.writer.stamp();
  }
}
