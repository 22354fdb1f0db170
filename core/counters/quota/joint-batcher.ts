// Calls of one process that share a key, as all the users of one organisation do, go into one
// transaction, so that they do not conflict. Only their cost depends on this.
import { joinKey } from '../../format.ts';
import type { CounterPorts } from '../api.ts';
import { ENTRIES_PER_TRANSACTION } from '../limits.ts';
import { decide, nameOf, Yielded } from './joint-write.ts';
import type { JointJob, JointResult, JointStep, JointSteps } from './joint-write.ts';

/** A group that is slower than this runs on beside the next. */
const TURN_MS = 1_000;

const entryOf = (step: JointStep): string => joinKey(nameOf(step), step.id);

export class JointBatcher {
  readonly #ports: CounterPorts;
  #waiting: JointJob[] = [];
  /** The keys of the groups whose turn it is. */
  readonly #busy = new Set<string>();

  constructor(ports: CounterPorts) {
    this.#ports = ports;
  }

  /** Takes all of the steps or none. */
  take(steps: JointSteps): Promise<JointResult> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ input: steps, resolve, reject });
      if (!steps.some((step) => this.#busy.has(nameOf(step)))) this.#startGroups();
    });
  }

  #startGroups(): void {
    for (let group; (group = this.#nextGroup()).length > 0;) void this.#run(group);
  }

  async #run(jobs: readonly JointJob[]): Promise<void> {
    const names = new Set(jobs.flatMap(({ input }) => input.map(nameOf)));
    for (const name of names) this.#busy.add(name);
    const endTurn = (): void => {
      for (const name of names) this.#busy.delete(name);
      names.clear();
      this.#startGroups();
    };
    const cancel = this.#ports.runtime.clock.after(TURN_MS, endTurn);
    await decide(this.#ports, jobs, true).catch((error: unknown) => {
      if (!(error instanceof Yielded)) return jobs.forEach(({ reject }) => reject(error));
      // Each goes on alone, so that a throttled or stuck key holds up only its own callers.
      for (const job of error.jobs) decide(this.#ports, [job], false).catch(job.reject);
    });
    cancel();
    endTurn();
  }

  /** The first job whose keys are free, and those that share a key with it and fit in with it. */
  #nextGroup(): JointJob[] {
    const group = new Set<JointJob>();
    const [names, entries] = [new Set<string>(), new Set<string>()];
    // A job that waits for one key keeps its others from later jobs, or it might never get all.
    const taken = new Set(this.#busy);
    for (const job of this.#waiting) {
      const { input } = job;
      const own = input.map(nameOf);
      if (own.some((name) => taken.has(name))) {
        for (const name of own) taken.add(name);
        continue;
      }
      const fresh = own.filter((name) => !names.has(name));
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
