// The hold under which a whole pod runs. The sidecar cannot stop a container, so it answers the
// kubelet's probes: its own startup probe lets the containers start, and their liveness probes fail
// while there is still time to stop them.
import { quote } from '../../core/errors.ts';
import type { Granted, HoldEvent, KeyView, Locks } from '../../core/locks/api.ts';
import { MAX_WAIT_MS } from '../../core/locks/limits.ts';
import { sleep, type Runtime } from '../../core/runtime.ts';
import type { Readiness } from '../readiness.ts';

const RETRY_MS = 2000;
const REPORT_EVERY_MS = 5000;
const MAX_NAMES_SHOWN = 10;

/**
 * The kubelet signals a sidecar when the containers have ended, but also when their grace period
 * is over. It then kills whatever is left within 2 s, so a sidecar that outlives this was the last.
 */
const LAST_KILL_MS = 3000;

export interface PodHoldOptions {
  readonly lock: string;
  readonly key: string;
  readonly owner: string;
  /** The containers are stopped once less validity than this is left. */
  readonly stopMs: number;
}

export interface PodHoldParts {
  readonly runtime: Runtime;
  readonly locks: Pick<Locks, 'hold' | 'release' | 'inspect'>;
  readonly readiness: Pick<Readiness, 'storeTime'>;
}

export class PodHold {
  readonly #options: PodHoldOptions;
  readonly #locks: PodHoldParts['locks'];
  readonly #readiness: PodHoldParts['readiness'];
  readonly #runtime: Runtime;
  readonly #stopping = new AbortController();
  /** Withdraws from the line. Never aborted after a grant, where it would end the hold. */
  readonly #waiting = new AbortController();
  #grant: Granted | undefined;
  /** Monotonic. */
  #validUntil = -Infinity;
  /** Why there is no hold. */
  #reason = 'asking for the key';
  /** Once the containers may have started, a new hold would hide the gap before it. */
  #started = false;
  #stopRequested = false;
  #acquiring: Promise<void> | undefined;

  constructor(options: PodHoldOptions, { runtime, locks, readiness }: PodHoldParts) {
    this.#options = options;
    this.#locks = locks;
    this.#readiness = readiness;
    this.#runtime = runtime;
  }

  begin(): void {
    this.#acquiring = this.#acquire();
  }

  /** For the sidecar's startup probe: why the containers may not start, if so. */
  startProblem(): string | undefined {
    const problem = this.#problem();
    if (problem === undefined) this.#started = true;
    return problem;
  }

  /** For the containers' liveness probes: why they must stop, if so. */
  runProblem(): string | undefined {
    const problem = this.#started ? this.#problem() : 'this sidecar has let no container start';
    if (problem !== undefined && !this.#stopRequested) {
      this.#log('warn', { cause: problem }, 'asking the kubelet to stop the containers');
    }
    this.#stopRequested = problem !== undefined;
    return problem;
  }

  /**
   * False when the hold is left to lapse, because the containers were cut short or may still be
   * running. The next holder is then told of an unclean end.
   */
  async end(): Promise<boolean> {
    this.#stopping.abort();
    if (!this.#grant) this.#waiting.abort();
    await this.#acquiring;
    if (this.#started) await sleep(this.#runtime.clock, LAST_KILL_MS);
    if (!this.#grant) return true;
    if (this.#started && this.#stopRequested) {
      this.#log('warn', {}, 'leaving the key to lapse');
      return false;
    }
    const closing = { unused: !this.#started };
    const status = await this.#locks
      .release(this.#grant.hold, undefined, closing)
      .catch((error: unknown) => {
        this.#log('warn', { cause: (error as Error).message }, 'could not release the key');
      });
    if (status) this.#log('info', { status }, 'released the key');
    return true;
  }

  #problem(): string | undefined {
    if (this.#stopping.signal.aborted) return 'the sidecar is shutting down';
    if (!this.#grant) return this.#reason;
    if (this.#validUntil - this.#runtime.clock.now() >= this.#options.stopMs) return undefined;
    return "the hold is about to lapse: it is near the Lock's maxHold, or is not being renewed";
  }

  async #acquire(): Promise<void> {
    const { signal } = this.#stopping;
    while (!signal.aborted && !this.#started) {
      if (!this.#grant) {
        await this.#tryOnce().catch((error: unknown) => {
          if (!signal.aborted) this.#waitFor(`cannot ask for the key: ${(error as Error).message}`);
        });
      }
      await sleep(this.#runtime.clock, RETRY_MS, signal);
    }
  }

  async #tryOnce(): Promise<void> {
    const { lock, key, owner } = this.#options;
    await this.#readiness.storeTime();
    const view = await this.#locks.inspect(lock, key);
    // Re-entering would keep containers running whose sidecar has died, with their calls cut off.
    if (view.holders.some((holder) => holder.owner === owner && !holder.expired)) {
      return this.#waitFor("waiting for the hold of this pod's last sidecar to lapse");
    }
    const answered = new AbortController();
    void this.#reportLine(view, answered.signal);
    let early: HoldEvent[] | undefined = [];
    const outcome = await this.#locks
      .hold({ lock, keys: [key], owner, waitMs: MAX_WAIT_MS }, this.#waiting.signal, (event) =>
        early ? void early.push(event) : this.#hear(event),
      )
      .finally(() => answered.abort());
    if (outcome.status !== 'granted') return this.#waitFor(`the key is ${outcome.status}`);
    this.#grant = outcome;
    this.#validUntil = this.#runtime.clock.now() + outcome.validForMs;
    const [{ token, unclean } = {}] = outcome.grants;
    this.#log('info', { owner, fencingToken: token, unclean }, 'holding the key');
    early.forEach((event) => this.#hear(event));
    early = undefined;
  }

  #hear(event: HoldEvent): void {
    if (event.type === 'valid') {
      this.#validUntil = this.#runtime.clock.now() + event.validForMs;
      return;
    }
    this.#grant = undefined;
    this.#reason = `the hold has ended: ${event.reason}`;
    if (!this.#stopping.signal.aborted) this.#log('warn', { reason: event.reason }, 'lost the key');
  }

  async #reportLine(first: KeyView, answered: AbortSignal): Promise<void> {
    const { lock, key, owner } = this.#options;
    for (let view: KeyView | undefined = first; !answered.aborted;) {
      const obstacle = view && describeWait(view, owner);
      if (obstacle) this.#waitFor(obstacle);
      await sleep(this.#runtime.clock, REPORT_EVERY_MS, answered);
      if (!answered.aborted) view = await this.#locks.inspect(lock, key).catch(() => undefined);
    }
  }

  #waitFor(reason: string): void {
    if (reason !== this.#reason) this.#log('info', {}, reason);
    this.#reason = reason;
  }

  #log(level: 'info' | 'warn', fields: object, message: string): void {
    const { lock, key } = this.#options;
    this.#runtime.log[level]({ lock, key, ...fields }, message);
  }
}

function describeWait({ holders, closedForMs }: KeyView, self: string): string | undefined {
  const names = holders
    .filter(({ owner, expired }) => owner !== self && !expired)
    .map(({ owner, pods }) => `${pods.join(' and ') || 'a caller'} (owner ${quote(owner)})`);
  const more = names.splice(MAX_NAMES_SHOWN).length;
  if (names.length > 0) return `waiting for ${names.join(', ')}${more ? ` and ${more} more` : ''}`;
  return closedForMs > 0 ? "waiting for the Lock's minInterval or lockDelay to pass" : undefined;
}
