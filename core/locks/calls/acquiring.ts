// An acquire from end to end: claim each key, then confirm them all or withdraw them all.
import { hasFault, TallylockError } from '../../errors.ts';
import { sleep } from '../../runtime.ts';
import { DRIFT } from '../../store-clock.ts';
import type { Grant, Mode, Refusal } from '../api.ts';
import { metAnotherTry, worthTryingAtOnce } from './batches.ts';
import { outerHolds, outerHoldsOn, type Call, type LockParts } from './call.ts';
import { checkHold } from './checking.ts';
import { confirmClaim, withdrawClaim } from '../keys/claim-operations.ts';
import type { HoldName } from './hold-name.ts';
import { ancestorsOf, stepsFor, type Step } from '../rules/request.ts';
import type { Session } from '../sessions/session.ts';
import { outerLost } from '../rules/fate.ts';
import { fixedEnd } from '../rules/state.ts';
import { grantOf } from '../rules/view.ts';
import { claimStep, type Claimed } from './waiting.ts';

/** How often an acquire starts over, beyond its wait, because a claim lapsed before the grant. */
const MAX_RESTARTS = 3;
const RESTART_PAUSE_MS = 100;
/** How long a failed withdrawal of a timed claim is tried on. The claim expires in any case. */
const TIMED_WITHDRAWAL_MS = 30_000;
/** The round trips that a call without a wait gives a rival's failed try to be withdrawn. */
const RETRY_AFTER_TRIPS = [1, 3];

export interface Acquired {
  readonly status: 'acquired';
  readonly name: HoldName;
  readonly grants: readonly Grant[];
  /** Monotonic: the end of a timed hold, or the cap of an attached one. */
  readonly deadline: number;
  /** The heartbeat of an attached hold. */
  readonly session: Session | undefined;
}

export async function acquire(parts: LockParts, call: Call): Promise<Acquired | Refusal> {
  const { clock } = parts.ports.runtime;
  const { keys, mode = 'exclusive' } = call.request;
  const wanted = new Map<string, Mode>(keys.map((key) => [key, mode]));
  for (let restarts = 0; restarts <= MAX_RESTARTS || clock.now() < call.waitUntil; restarts++) {
    const attempt = new Attempt(parts, call, wanted);
    try {
      const outcome = await attempt.run();
      if (outcome?.status !== 'acquired') await attempt.withdraw();
      if (outcome?.status === 'lost' && outcome.certainInMs !== undefined) {
        await sleep(clock, outcome.certainInMs * (1 + DRIFT));
        return { status: 'lost' };
      }
      if (outcome) return outcome;
      // An earlier try's claim on a session that has ended stays until its heartbeat lapses.
      if (restarts >= MAX_RESTARTS) await sleep(clock, RESTART_PAUSE_MS);
    } catch (error) {
      // The caller hears of the failure at once; the withdrawal goes on behind it.
      attempt.withdraw().catch(() => undefined);
      throw error;
    } finally {
      attempt.close();
    }
  }
  const cause =
    call.ttlMs === undefined
      ? "this sidecar's heartbeat did not reach the store in time; try again"
      : 'the store is too slow for this ttl';
  throw new TallylockError(
    'unavailable',
    `the hold kept lapsing before it could be granted; ${cause}`,
  );
}

class Attempt {
  readonly #parts: LockParts;
  readonly #call: Call;
  readonly #wanted: Map<string, Mode>;
  /** The keys that may carry a claim of this attempt. */
  readonly #touched = new Set<string>();
  readonly #sessions = new Map<Session, () => void>();
  #session: Session | undefined;

  constructor(parts: LockParts, call: Call, wanted: Map<string, Mode>) {
    this.#parts = parts;
    this.#call = call;
    this.#wanted = wanted;
  }

  /** Nothing when the acquire has to start over. */
  async run(): Promise<Acquired | Refusal | undefined> {
    const call = this.#call;
    const steps = stepsFor(this.#wanted, call.definition);
    if (await this.#outerLost(steps)) return { status: 'lost' };
    const startedAt = this.#now();
    const claimed = await this.#claimAll(steps);
    if (!Array.isArray(claimed)) return claimed;
    const waited = this.#now() - startedAt > 1000;
    if (waited && (await this.#outerLost([]))) return { status: 'lost' };
    // However short the wait, it may be the loss of an outer hold that ended it.
    const facts = this.#parts.drivers.sessionCache.facts(call.definition);
    const lostOn = ({ key, state }: Claimed): boolean =>
      outerHoldsOn(call, key).some((outer) => outerLost(state, outer, facts));
    if (!waited && claimed.some(lostOn)) return { status: 'lost' };

    this.#parts.interruptions.check(call.signal);
    const confirmed = await Promise.all(claimed.map((each) => this.#confirm(each)));
    this.#parts.interruptions.check(call.signal);
    return confirmed.every((each) => each !== undefined) ? this.#grant(confirmed) : undefined;
  }

  async withdraw(keys = [...this.#touched]): Promise<void> {
    const { definition } = this.#call;
    const session = this.#session;
    const until = this.#now() + TIMED_WITHDRAWAL_MS;
    // A claim that points at a live heartbeat would never expire, so this must not be given up.
    const needed = (): boolean => session?.alive === true || this.#now() < until;
    const drivers = keys
      .filter((key) => this.#touched.delete(key))
      .map((key) => this.#parts.drivers.at(definition, key));
    await Promise.all(drivers.map((driver) => driver.run(withdrawClaim(this.#call), needed)));
  }

  close(): void {
    for (const done of this.#sessions.values()) done();
  }

  /** A call only ever waits for a key while it has those before it in sorted order, and no others. */
  async #claimAll(steps: readonly Step[]): Promise<Claimed[] | Refusal | undefined> {
    const call = this.#call;
    const waits = call.waitUntil > this.#now();
    const atOnce = worthTryingAtOnce(this.#parts.drivers, call, steps);
    const free = atOnce ? await this.#tryAtOnce(steps, waits) : [];
    // While a call waits for later keys, a TTL on its earlier ones could run out.
    const provisional = steps.length > 1 && waits;

    const claimed: Claimed[] = [];
    for (const [at, step] of steps.entries()) {
      const result =
        free[at] ??
        (waits || steps.length === 1
          ? await this.#claim(call, step, provisional)
          : await this.#claimPastTries(step));
      if (result.status !== 'placed') return result;
      if (this.#raised(step, result)) return undefined;
      claimed.push(result);
    }
    return claimed;
  }

  /** Gives all of the claims, or else those that the call may keep as it goes on in order. */
  async #tryAtOnce(steps: readonly Step[], waits: boolean): Promise<Claimed[]> {
    const { minIntervalMs, lockDelayMs } = this.#call.definition;
    const once = { ...this.#call, waitUntil: -Infinity };
    // A hold that its sidecar died before withdrawing would close its key. An offer leaves no trace.
    const provisional = minIntervalMs + lockDelayMs > 0;
    const results = await Promise.allSettled(
      steps.map((step) => this.#claim(once, step, provisional)),
    );
    for (const result of results) {
      if (result.status === 'rejected' && !(waits && hasFault(result.reason, 'throttled')))
        throw result.reason;
    }
    const free: Claimed[] = [];
    for (const result of results) {
      if (result.status === 'rejected' || result.value.status !== 'placed') break;
      free.push(result.value);
    }
    if (free.length === steps.length) return free;
    const kept = waits ? [] : free;
    await this.withdraw(steps.slice(kept.length).map(({ key }) => key));
    return kept;
  }

  /** Two tries at once can each take a key of the other. The one that is further on then wins. */
  async #claimPastTries(step: Step): Promise<Claimed | Refusal> {
    const startedAt = this.#now();
    let result = await this.#claim(this.#call, step, false);
    const tripMs = Math.min(100, this.#now() - startedAt);
    for (const trips of RETRY_AFTER_TRIPS) {
      if (result.status !== 'busy') break;
      if (!metAnotherTry(this.#parts.drivers, this.#call, step, tripMs)) break;
      await sleep(this.#parts.ports.runtime.clock, trips * tripMs);
      result = await this.#claim(this.#call, step, false);
    }
    return result;
  }

  async #claim(call: Call, step: Step, provisional: boolean): Promise<Claimed | Refusal> {
    this.#touched.add(step.key);
    const result = await claimStep(this.#parts, call, step, provisional, {
      openSession: () => this.#openSession(),
      leftNothing: () => this.#touched.delete(step.key),
    });
    if (result.status !== 'placed' && result.status !== 'deadlock') this.#touched.delete(step.key);
    return result;
  }

  async #openSession(): Promise<Session> {
    const session = await this.#parts.sessions.open();
    if (!this.#sessions.has(session)) this.#sessions.set(session, session.use());
    return (this.#session = session);
  }

  /** Keys that an outer hold shares with these steps are checked as they are claimed. */
  async #outerLost(steps: readonly Step[]): Promise<boolean> {
    for (const { name, enclosing } of outerHolds(this.#call)) {
      const sameLock = name.lock === this.#call.definition.name;
      const shared = new Set(sameLock ? steps.map(({ key }) => key) : []);
      const heldKeys = name.heldKeys.filter(({ key }) => !shared.has(key));
      if (heldKeys.length === 0) continue;
      const { held } = await checkHold(this.#parts.drivers, { ...name, heldKeys }, 0, enclosing);
      if (!held) return true;
    }
    return false;
  }

  /** A reader that was given the key to repair it needs exclusive intents on its ancestors. */
  #raised(step: Step, { claim }: Claimed): boolean {
    if (step.mode !== 'shared' || claim.mode !== 'exclusive') return false;
    if (ancestorsOf(step.key, this.#call.definition).length === 0) return false;
    this.#wanted.set(step.key, 'exclusive');
    return true;
  }

  async #confirm(claimed: Claimed): Promise<Claimed | undefined> {
    const { claim, terms, key } = claimed;
    const { ttlMs, definition } = this.#call;
    const leftMs = fixedEnd(claim) - this.#parts.ports.storeClock.now().latest;
    const stale = ttlMs !== undefined && leftMs < Math.max(ttlMs / 2, ttlMs - 2000);
    const adopted = claim.by !== terms.by;
    if (claim.stage === 'held' && !adopted && !stale) return claimed;
    const confirmed = await this.#parts.drivers.at(definition, key).run(confirmClaim(terms));
    return confirmed && { ...claimed, ...confirmed };
  }

  #grant(claimed: readonly Claimed[]): Acquired | undefined {
    const { ttlMs, definition, request, owner, id } = this.#call;
    const session = ttlMs === undefined ? this.#session : undefined;
    if (session && !(session.alive && claimed.every(({ claim }) => claim.session === session.id))) {
      return undefined;
    }
    const at = this.#now();
    const end = Math.min(...claimed.map(({ claim }) => fixedEnd(claim)));
    const leftMs = Math.min(end - this.#parts.ports.storeClock.now().latest, ttlMs ?? Infinity);
    if (Math.min(leftMs, (session?.deadline ?? Infinity) - at) < 2) return undefined;

    const heldKeys = claimed.map(({ key, claim }) => ({
      key,
      token: claim.number,
      mode: claim.mode,
    }));
    const grants = request.keys.flatMap((key) =>
      claimed
        .filter((each) => each.key === key)
        .map(({ state, claim }) => grantOf(key, state, claim)),
    );
    const permits = Math.max(...claimed.map(({ claim }) => claim.capacity));
    const [lock, granted] = [definition.name, { ttlMs: definition.ttlMs, permits }];
    const name = { lock, owner, id, member: id, session: session?.id, heldKeys, granted };
    return { status: 'acquired', name, grants, session, deadline: at + leftMs * (1 - DRIFT) };
  }

  #now(): number {
    return this.#parts.ports.runtime.clock.now();
  }
}
