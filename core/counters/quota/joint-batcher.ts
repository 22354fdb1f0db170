// Changes several keys in one transaction. Calls of one process that share a key, as all the users
// of one organisation do, go into one transaction too, so that they do not conflict.
import { isPassing, StoreError } from '../../errors.ts';
import { joinKey } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { TransactionResult, Write } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { readCounts, stillAt, updateBestEffort, type Counts } from '../items/counts.ts';
import { NEXT_EPOCH } from '../items/doubt.ts';
import { ENTRIES_PER_TRANSACTION } from '../limits.ts';
import type { Job } from '../writing/batcher.ts';
import { untilDecided } from '../writing/rounds.ts';
import { chooseBatch, countsByStep, countUpdate, type Step } from './batch.ts';
import { RecountWait } from './recount-wait.ts';

export interface JointStep extends Step {
  readonly of: CounterKey;
  readonly write: Write;
}

export type JointSteps = readonly [JointStep, ...JointStep[]];

export interface JointResult {
  /** `stale`: an entry has changed. */
  readonly status: 'done' | 'refused' | 'stale';
  /** For each step: its key's counts, and whether that key has room for all that was asked of it. */
  readonly steps: readonly { readonly counts: Counts; readonly fits: boolean }[];
}

type JointJob = Job<JointSteps, JointResult>;

/** One key's part of a transaction. */
interface Part {
  readonly of: CounterKey;
  readonly counts: Counts;
  readonly steps: Step[];
}

const nameOf = ({ of }: { of: CounterKey }): string => joinKey(of.counter, of.key);
const entryOf = (step: JointStep): string => joinKey(nameOf(step), step.id);

export class JointBatcher {
  readonly #ports: CounterPorts;
  #waiting: JointJob[] = [];
  /** The keys that a transaction is under way on. */
  readonly #busy = new Set<string>();

  constructor(ports: CounterPorts) {
    this.#ports = ports;
  }

  /** Takes all of the steps or none. */
  take(steps: JointSteps): Promise<JointResult> {
    return new Promise((resolve, reject) => {
      const job = { input: steps, resolve, reject };
      if (this.#isFree(job)) void this.#run([job]);
      else this.#waiting.push(job);
    });
  }

  #isFree({ input }: JointJob): boolean {
    return !input.some((step) => this.#busy.has(nameOf(step)));
  }

  async #run(jobs: readonly JointJob[]): Promise<void> {
    const names = new Set(jobs.flatMap(({ input }) => input.map(nameOf)));
    const waitedFromStart = new Set(this.#waiting);
    for (const name of names) this.#busy.add(name);
    await decide(this.#ports, jobs).catch((error: unknown) => {
      // Those behind have waited all through the outage, and would sit it out group by group.
      const shares = (job: JointJob): boolean => job.input.some((step) => names.has(nameOf(step)));
      const behind = this.#waiting.filter((job) => waitedFromStart.has(job) && shares(job));
      const failed = new Set([...jobs, ...(isPassing(error) ? behind : [])]);
      this.#waiting = this.#waiting.filter((job) => !failed.has(job));
      for (const job of failed) job.reject(error);
    });
    for (const name of names) this.#busy.delete(name);
    for (let group; (group = this.#nextGroup()).length > 0;) void this.#run(group);
  }

  /** The first job whose keys are free, and those that share a key with it and fit in with it. */
  #nextGroup(): JointJob[] {
    const group = new Set<JointJob>();
    const [names, entries] = [new Set<string>(), new Set<string>()];
    for (const job of this.#waiting.filter((waiting) => this.#isFree(waiting))) {
      const { input } = job;
      const fresh = input.map(nameOf).filter((name) => !names.has(name));
      const items = names.size + entries.size + fresh.length + input.length;
      if (group.size > 0 && fresh.length === input.length) continue;
      if (items > ENTRIES_PER_TRANSACTION + 1) continue;
      if (input.some((step) => entries.has(entryOf(step)))) continue;
      group.add(job);
      for (const name of fresh) names.add(name);
      for (const step of input) entries.add(entryOf(step));
    }
    this.#waiting = this.#waiting.filter((job) => !group.has(job));
    return [...group];
  }
}

async function decide(ports: CounterPorts, jobs: readonly JointJob[]): Promise<void> {
  let open = jobs;
  const [first] = jobs;
  if (!first) return;
  await untilDecided(first.input[0].of, async () => {
    const parts = await readParts(ports, open);
    const chosen = open.filter((job) => admit(job, parts));
    const used = [...parts.values()].filter(({ steps }) => steps.length > 0);
    const writes = chosen.flatMap(({ input }) => input.map(({ write }) => write));
    const result = await commit(ports, used, writes);
    if (result.applied) {
      const after = new Map(used.flatMap(countsAfter));
      for (const { input, resolve } of chosen) {
        const steps = input.map((step) => ({ counts: after.get(step) as Counts, fits: true }));
        resolve({ status: 'done', steps });
      }
    }
    const failed = new Set(result.applied ? [] : result.failed.map(({ index }) => writes[index]));
    const stale = chosen.filter(({ input }) => input.some(({ write }) => failed.has(write)));
    for (const { resolve } of stale) resolve({ status: 'stale', steps: [] });

    // A refusal rests only on what is stored, never on what this transaction hoped to take.
    const refused = open.filter((job) => !chosen.includes(job) && refuse(job, parts));
    const settled = new Set([...(result.applied ? chosen : stale), ...refused]);
    open = open.filter((job) => !settled.has(job));
    return open.length === 0 || undefined;
  });
}

async function readParts(
  ports: CounterPorts,
  jobs: readonly JointJob[],
): Promise<Map<string, Part>> {
  const keys = new Map(jobs.flatMap(({ input }) => input.map((step) => [nameOf(step), step.of])));
  const read = async ([name, of]: [string, CounterKey]): Promise<[string, Part]> => [
    name,
    {
      of,
      counts: await new RecountWait(ports, of).afterPause(await readCounts(ports, of)),
      steps: [],
    },
  ];
  return new Map(await Promise.all([...keys].map(read)));
}

function partOf(parts: ReadonlyMap<string, Part>, step: JointStep): Part {
  return parts.get(nameOf(step)) as Part;
}

/** Whether a step's key has room for all of its job's steps on it, beside some others. */
function hasRoom({ input }: JointJob, step: JointStep, counts: Counts, beside: Step[]): boolean {
  const steps = [...beside, ...input.filter((other) => nameOf(other) === nameOf(step))];
  return chooseBatch(steps, counts).steps.length === steps.length;
}

/** Adds the job to the parts, if all of it fits. */
function admit(job: JointJob, parts: ReadonlyMap<string, Part>): boolean {
  const fits = job.input.every((step) => {
    const { counts, steps } = partOf(parts, step);
    return hasRoom(job, step, counts, steps);
  });
  if (fits) for (const step of job.input) partOf(parts, step).steps.push(step);
  return fits;
}

/** Answers the job, if it does not fit even on its own. */
function refuse(job: JointJob, parts: ReadonlyMap<string, Part>): boolean {
  const steps = job.input.map((step) => {
    const { counts } = partOf(parts, step);
    return { counts, fits: step.delta === 0n || hasRoom(job, step, counts, []) };
  });
  if (steps.every(({ fits }) => fits)) return false;
  job.resolve({ status: 'refused', steps });
  return true;
}

function countsAfter({ counts, steps }: Part): [Step, Counts][] {
  const batch = chooseBatch(steps, counts);
  const count = counts.bestEffort.count + batch.delta;
  return countsByStep(batch, { ...counts, bestEffort: { ...counts.bestEffort, count } });
}

/** Applies once or never, and a refusal is final: no copy of the transaction can land later. */
async function commit(
  { runtime, table, storeClock }: CounterPorts,
  parts: readonly Part[],
  writes: readonly Write[],
): Promise<TransactionResult> {
  const [first] = parts;
  if (!first) return { applied: true };
  const now = storeClock.now().latest;
  const updates = parts.map(({ of, counts, steps }) => {
    const { changes, when } = countUpdate(of, chooseBatch(steps, counts), counts, now);
    return updateBestEffort(of, changes, when);
  });
  let token: string | undefined;
  const send = (): Promise<TransactionResult> =>
    retry(runtime, () => {
      const sent = token ?? runtime.random.id(22);
      return table.transact([...writes, ...updates], sent).catch((error: unknown) => {
        if (error instanceof StoreError && error.fault === 'ambiguous') token = sent;
        throw error;
      });
    });
  const result = await send();
  if (result.applied || token === undefined) return result;
  // A copy that got no answer could land once there is room again. A new epoch shuts it out.
  const fence = updateBestEffort(first.of, NEXT_EPOCH, [
    stillAt('epoch', first.counts.bestEffort.epoch),
  ]);
  await retry(runtime, () => table.write(fence));
  return send();
}
