// The attached holds that this sidecar serves. Re-entry by the same owner for the same keys joins
// the family of the outer hold and shares its stored claims, so it costs no request.
import { sleep } from '../../runtime.ts';
import { MARGIN_MS } from '../../store-clock.ts';
import { acquire, type Acquired } from './acquiring.ts';
import type { AcquireOutcome, EndReason, Granted, HoldEvent, ReleaseStatus } from '../api.ts';
import type { Call, Office } from './call.ts';
import { encodeHold, type HoldName } from './hold-name.ts';
import { abandonHold } from '../keys/hold-operations.ts';
import { releaseClaims } from './releasing.ts';
import type { Note } from '../sessions/session-item.ts';
import type { Session } from '../sessions/session.ts';
import { findHeld } from '../rules/state.ts';

/** The heartbeat outlasts the drain by this, so that callers hear of a shutdown, not an expiry. */
const NOTICE_MS = 200;
const MAX_LINGERING = 1000;

type Listener = (event: HoldEvent) => void;

interface Family extends Acquired {
  readonly session: Session;
  readonly call: Pick<Call, 'definition'>;
  /** Equal for requests that can share claims. */
  readonly likeness: string;
  readonly members: Set<Member>;
  readonly stop: () => void;
}

interface Member {
  readonly id: string;
  readonly family: Family;
  readonly startedAt: number;
  readonly extraDepth: number;
  /** More than one when its `requestId` was repeated. Each maps to what detaches its stream. */
  readonly listeners: Map<Listener, () => void>;
}

export class AttachedHolds {
  readonly #office: Office;
  /** By claim id, least recently verified first. */
  readonly #families = new Map<string, Family>();
  readonly #byLikeness = new Map<string, Family>();
  readonly #members = new Map<string, Member>();
  readonly #acquiring = new Map<string, Promise<unknown>>();
  readonly #releasing = new Set<Promise<unknown>>();
  /** By claim id: a release that stores a value, which the end of the claims must not overtake. */
  readonly #storing = new Map<string, Promise<unknown>>();
  /** Claims that the drain took from several holds: one's release must not speak for the rest. */
  readonly #cutOffTogether = new Set<string>();
  /** By member id, oldest first: ended here, but its claims may still be in the store. */
  readonly #lingering = new Map<string, { name: HoldName; session: Session }>();
  /** Monotonic. */
  #drainUntil = Infinity;

  constructor(office: Office) {
    this.#office = office;
  }

  get size(): number {
    return this.#members.size;
  }

  depthOf(id: string): number {
    return this.#families.get(id)?.members.size ?? 1;
  }

  async hold(call: Call, signal: AbortSignal, listener: Listener): Promise<AcquireOutcome> {
    // A repeat that overlaps its original waits for it, and then finds the hold or tries itself.
    while (this.#acquiring.has(call.id)) await this.#acquiring.get(call.id);
    this.#office.interruptions.check(signal);
    const known = this.#members.get(call.id);
    if (known && this.#leftMs(known.family) > 0) return this.#attach(known, signal, listener);
    // Released already, and its claims only remain for the holds nested in it.
    if (known || this.#families.has(call.id)) return { status: 'lost' };

    const likeness = likenessOf(call);
    const outer = this.#byLikeness.get(likeness);
    if (outer && this.#canJoin(outer, call)) {
      return this.#attach(this.#join(outer, call.id), signal, listener);
    }
    const granting = acquire(this.#office, call).then((outcome) => {
      if (outcome.status !== 'acquired') return outcome;
      return this.#attach(
        this.#join(this.#found(outcome, call, likeness), call.id),
        signal,
        listener,
      );
    });
    const forget = (): unknown => this.#acquiring.delete(call.id);
    this.#acquiring.set(call.id, granting.then(forget, forget));
    return granting;
  }

  /** For a hold on this sidecar's current session. */
  release(name: HoldName, session: Session, value?: string): Promise<ReleaseStatus> {
    const member = this.#members.get(name.member);
    if (member) this.#end(member, this.#leftMs(member.family) > 0 ? 'released' : 'max-hold');
    const family = this.#families.get(name.id);
    // The family's grants show the old value, so the next nested hold has to ask the store.
    if (family && value !== undefined) this.#byLikeness.delete(family.likeness);
    // A nested hold ends as it began, without a request. The outer one always asks the store.
    const nested = family && name.member !== name.id && this.#leftMs(family) > 0;
    if (nested && value === undefined) return Promise.resolve('released');
    // A claim that points at a live heartbeat would never expire, so this must not be given up.
    const needed = (): boolean => session.alive;
    const then = family || this.#cutOffTogether.has(name.id) ? 'keep' : 'end';
    const start = (): Promise<ReleaseStatus> =>
      releaseClaims(this.#office.desks, name, { then, value, needed });
    const releasing = this.#storing.get(name.id)?.then(start, start) ?? start();
    if (value !== undefined) {
      const forget = (): unknown =>
        this.#storing.get(name.id) === releasing && this.#storing.delete(name.id);
      this.#storing.set(name.id, releasing);
      releasing.then(forget, forget);
    }
    this.#linger(name, session);
    releasing.then(
      () => this.#lingering.delete(name.member),
      () => undefined,
    );
    return this.#track(releasing);
  }

  /** Whether this sidecar knows that a hold on its own session has ended. */
  ended(name: HoldName): boolean {
    const { current } = this.#office.sessions;
    return current !== undefined && name.session === current.id && !this.#members.has(name.member);
  }

  renewed(session: Session): void {
    for (const { family, listeners } of this.#members.values()) {
      const validForMs = family.session === session ? this.#leftMs(family) : 0;
      if (validForMs <= 0) continue;
      for (const listener of listeners.keys()) listener({ type: 'valid', validForMs });
    }
    // A revoker that died before it left its note must not go unnoticed for ever.
    const [oldest] = this.#families.values();
    if (oldest) this.#verify(oldest).catch(() => undefined);
  }

  lost(session: Session): void {
    for (const family of this.#families.values()) {
      if (family.session === session) this.#endFamily(family, 'expired');
    }
  }

  async noted({ kind, id }: Note): Promise<void> {
    const member = this.#members.get(id);
    const family = this.#families.get(id);
    const lingering = this.#lingering.get(id);
    if (kind === 'end' && member) await this.#releaseMember(member);
    else if (kind === 'end' && lingering) await this.release(lingering.name, lingering.session);
    if (kind === 'look' && family) await this.#verify(family);
  }

  async drain(drainMs: number): Promise<void> {
    const { ports, sessions } = this.#office;
    const { clock } = ports.runtime;
    const session = sessions.current;
    // Callers were already promised the session's deadline, and that stands.
    this.#drainUntil = Math.max(clock.now() + drainMs, session?.deadline ?? 0);
    session?.endBy(this.#drainUntil + NOTICE_MS);
    while (this.size > 0 && clock.now() < this.#drainUntil) {
      await sleep(clock, Math.min(50, this.#drainUntil - clock.now()));
    }
    const remaining = [...this.#families.values()];
    for (const family of remaining) {
      if (family.members.size > 1) this.#cutOffTogether.add(family.name.id);
      this.#endFamily(family, 'shutdown');
    }
    const abandoned = remaining.map((family) => this.#abandon(family, family.session.storedUntil));
    await Promise.allSettled([...abandoned, ...this.#releasing, ...this.#acquiring.values()]);
  }

  /** Lets go of claims whose callers were cut off, once any `Check` of them has run out too. */
  async #abandon({ name, call, session }: Family, notBefore: number): Promise<void> {
    const { desks, ports } = this.#office;
    await sleep(
      ports.runtime.clock,
      Math.max(0, notBefore + MARGIN_MS - ports.storeClock.now().earliest),
    );
    const needed = (): boolean => session.alive;
    await Promise.all(
      name.stakes.map(({ key, token }) =>
        desks.at(call.definition, key).run(abandonHold(name.id, token), needed),
      ),
    );
  }

  #capped(family: Family): void {
    this.#endFamily(family, 'max-hold');
    // One claim lapses by its cap. Others may have a later cap, and hang on a live heartbeat.
    if (family.name.stakes.length === 1) return;
    const { latest } = this.#office.ports.storeClock.now();
    this.#abandon(family, latest + 1000).catch(() => undefined);
  }

  #canJoin(family: Family, { within, definition, request }: Call): boolean {
    if (request.solo || !definition.reentrant || this.#leftMs(family) <= 0) return false;
    return !within || this.#members.get(within.member)?.family === family;
  }

  #found(acquired: Acquired, call: Call, likeness: string): Family {
    const { clock } = this.#office.ports.runtime;
    const { session, deadline, grants, name } = acquired;
    if (!session) throw new Error('an attached hold was granted without a session');
    const done = session.use();
    const cancel = Number.isFinite(deadline)
      ? clock.after(deadline - clock.now(), () => this.#capped(family))
      : undefined;
    const stop = (): void => {
      done();
      cancel?.();
    };
    const { definition, request } = call;
    const family = {
      ...acquired,
      session,
      call: { definition },
      likeness,
      members: new Set<Member>(),
      stop,
    };
    this.#families.set(name.id, family);
    const asAsked = grants.every(({ mode }) => mode === (request.mode ?? 'exclusive'));
    if (asAsked && definition.reentrant && !request.solo) this.#byLikeness.set(likeness, family);
    return family;
  }

  #join(family: Family, id: string): Member {
    const startedAt = this.#office.ports.runtime.clock.now();
    const member = { id, family, startedAt, extraDepth: family.members.size, listeners: new Map() };
    family.members.add(member);
    this.#members.set(id, member);
    return member;
  }

  #attach(member: Member, signal: AbortSignal, listener: Listener): Granted {
    const { family, listeners, extraDepth } = member;
    const close = (): void => {
      listeners.delete(listener);
      if (listeners.size === 0) this.#releaseMember(member).catch(() => undefined);
    };
    listeners.set(listener, () => signal.removeEventListener('abort', close));
    if (signal.aborted) close();
    else signal.addEventListener('abort', close);
    return {
      status: 'granted',
      hold: encodeHold({ ...family.name, member: member.id }),
      owner: family.name.owner,
      validForMs: this.#leftMs(family),
      grants: family.grants.map((grant) => ({ ...grant, depth: grant.depth + extraDepth })),
    };
  }

  #releaseMember({ id, family }: Member): Promise<ReleaseStatus> {
    return this.release({ ...family.name, member: id }, family.session);
  }

  #end(member: Member, reason: EndReason): void {
    const { family, listeners, startedAt } = member;
    const { observer, runtime } = this.#office.ports;
    this.#members.delete(member.id);
    family.members.delete(member);
    if (family.members.size === 0) {
      family.stop();
      this.#families.delete(family.name.id);
      if (this.#byLikeness.get(family.likeness) === family)
        this.#byLikeness.delete(family.likeness);
    }
    observer?.holdEnded(family.name.lock, runtime.clock.now() - startedAt, reason);
    for (const [listener, detach] of listeners) {
      detach();
      listener({ type: 'ended', reason });
    }
  }

  #endFamily(family: Family, reason: EndReason): void {
    for (const member of family.members) {
      this.#linger({ ...family.name, member: member.id }, family.session);
      this.#end(member, reason);
    }
  }

  #linger(name: HoldName, session: Session): void {
    this.#lingering.set(name.member, { name, session });
    const [oldest] = this.#lingering.keys();
    if (oldest && this.#lingering.size > MAX_LINGERING) this.#lingering.delete(oldest);
  }

  async #verify(family: Family): Promise<void> {
    const { desks } = this.#office;
    const { name, call } = family;
    this.#families.delete(name.id);
    this.#families.set(name.id, family);
    for (const { key, token } of name.stakes) {
      const { state } = await desks.look(call.definition, key);
      if (findHeld(state, name.id, token)) continue;
      if (family.members.size === 0 || this.#leftMs(family) <= 0) return;
      this.#endFamily(family, 'revoked');
      // The other keys of a batch hang on this sidecar's heartbeat until they are let go.
      return this.#track(this.#abandon(family, 0));
    }
  }

  #leftMs({ session, deadline }: Family): number {
    const end = session.alive ? Math.min(session.deadline, deadline, this.#drainUntil) : 0;
    return Math.max(0, Math.floor(end - this.#office.ports.runtime.clock.now()));
  }

  #track<T>(release: Promise<T>): Promise<T> {
    const forget = (): unknown => this.#releasing.delete(release);
    this.#releasing.add(release);
    release.then(forget, forget);
    return release;
  }
}

function likenessOf({ request, owner }: Call): string {
  const { lock, keys, mode = 'exclusive', permits = 1, group } = request;
  return JSON.stringify([lock, owner, keys, mode, permits, group]);
}
