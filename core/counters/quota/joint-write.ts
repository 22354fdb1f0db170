// Changes several keys in one transaction: each call's steps are taken together or not at all.
import { hasFault } from '../../errors.ts';
import { joinKey } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { TransactionResult, Write } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { countKeys, decodeCounts, updateBestEffort, type Counts } from '../items/counts.ts';
import { endEpoch } from '../items/doubt.ts';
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
  /** `stale`: an entry has changed, or may have while the job waited for a recount. */
  readonly status: 'done' | 'refused' | 'stale';
  /** For each step: its key's counts, and whether that key has room for all that was asked of it. */
  readonly steps: readonly { readonly counts: Counts; readonly fits: boolean }[];
}

export type JointJob = Job<JointSteps, JointResult>;

/** One key's part of a transaction. */
interface Part {
  readonly of: CounterKey;
  readonly counts: Counts;
  readonly steps: Step[];
}

export const nameOf = ({ of }: { of: CounterKey }): string => joinKey(of.counter, of.key);

/** Nothing was written for these jobs, and they have no answer yet. */
export class Yielded extends Error {
  readonly jobs: readonly JointJob[];

  constructor(jobs: readonly JointJob[]) {
    super('a key is throttled or cannot be read');
    this.jobs = jobs;
  }
}

/** Hears of a failure that changed nothing and may be one key's alone. It may throw. */
type OnFault = () => void;

/** Answers the jobs. If it `yields`, the first such failure throws `Yielded` in place of a retry. */
export async function decide(
  ports: CounterPorts,
  jobs: readonly JointJob[],
  yields: boolean,
): Promise<void> {
  let open = jobs;
  const onFault: OnFault = () => {
    if (yields) throw new Yielded(open);
  };
  const [first] = jobs;
  if (!first) return;
  await untilDecided(first.input[0].of, async () => {
    const parts = await readParts(ports, open, onFault);
    open = setAsidePaused(ports, open, parts);
    const chosen = open.filter((job) => admit(job, parts));
    const used = [...parts.values()].filter(({ steps }) => steps.length > 0);
    const writes = chosen.flatMap(({ input }) => input.map(({ write }) => write));
    const result = await commit(ports, used, writes, onFault);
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
  onFault: OnFault,
): Promise<Map<string, Part>> {
  const keys = new Map(jobs.flatMap(({ input }) => input.map((step) => [nameOf(step), step.of])));
  const read = async ([name, of]: [string, CounterKey]): Promise<[string, Part]> => {
    const counts = await retry(ports.runtime, () =>
      ports.table
        .getMany(countKeys(of))
        .then(decodeCounts)
        .catch((error: unknown) => {
          onFault();
          throw error;
        }),
    );
    return [name, { of, counts, steps: [] }];
  };
  return new Map(await Promise.all([...keys].map(read)));
}

/** Returns the jobs that can go on. Those on a key that is being recounted start again after that. */
function setAsidePaused(
  ports: CounterPorts,
  jobs: readonly JointJob[],
  parts: ReadonlyMap<string, Part>,
): JointJob[] {
  const pauses = new Map<string, Promise<Counts>>();
  for (const [name, { of, counts }] of parts) {
    const wait = new RecountWait(ports, of);
    if (wait.isPaused(counts)) pauses.set(name, wait.afterPause(counts));
  }
  return jobs.filter(({ input, resolve, reject }) => {
    const own = input.flatMap((step) => pauses.get(nameOf(step)) ?? []);
    if (own.length === 0) return true;
    Promise.all(own).then(() => resolve({ status: 'stale', steps: [] }), reject);
    return false;
  });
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
  onFault: OnFault,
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
        if (hasFault(error, 'ambiguous')) token = sent;
        if (token === undefined && hasFault(error, 'throttled')) onFault();
        throw error;
      });
    });
  const result = await send();
  if (result.applied || token === undefined) return result;
  // A copy that got no answer could land once there is room again. A new epoch shuts it out.
  const fence = endEpoch(first.of, first.counts.bestEffort.epoch);
  await retry(runtime, () => table.write(fence));
  return send();
}
