// The attached holds that this sidecar serves. Re-entry by the same owner for the same keys joins
// the outer hold's acquisition and shares its stored claims, so it costs no request.
import { sleep } from '../../runtime.ts';
import { MARGIN_MS } from '../../store-clock.ts';
import { acquire, type Acquired } from './acquiring.ts';
import type { AcquireOutcome, EndReason, Granted, HoldEvent, ReleaseStatus } from '../api.ts';
import type { Call, LockParts } from './call.ts';
import { encodeHold, type HoldName } from './hold-name.ts';
import { abandonHold } from '../keys/hold-operations.ts';
import { releaseClaims } from './releasing.ts';
import type { Notification } from '../sessions/session-item.ts';
import type { Session } from '../sessions/session.ts';
import { findHeld } from '../rules/state.ts';

/** The heartbeat outlasts the drain by this, so that callers hear of a shutdown, not an expiry. */
const DRAIN_MARGIN_MS = 200;
const MAX_LINGERING = 1000;

type Listener = (event: HoldEvent) => void;

/** What one acquire got from the store, with the holds that share it. */
interface Acquisition extends Acquired {
  readonly session: Session;
  readonly call: Pick<Call, 'definition'>;
  /** Equal for requests that can share claims. */
  readonly signature: string;
  readonly members: Set<Member>;
  readonly stop: () => void;
}

interface Member {
  readonly id: string;
  readonly acquisition: Acquisition;
  readonly startedAt: number;
  readonly extraDepth: number;
  /** More than one when its `requestId` was repeated. Each maps to what detaches its stream. */
  readonly listeners: Map<Listener, () => void>;
}

export class AttachedHolds {
  readonly #parts: LockParts;
  /** By claim id, least recently verified first. */
  readonly #acquisitions = new Map<string, Acquisition>();
  readonly #bySignature = new Map<string, Acquisition>();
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

  constructor(parts: LockParts) {
    this.#parts = parts;
  }

  get size(): number {
    return this.#members.size;
  }

  depthOf(id: string): number {
    return this.#acquisitions.get(id)?.members.size ?? 1;
  }

  async hold(call: Call, signal: AbortSignal, listener: Listener): Promise<AcquireOutcome> {
    // A repeat that overlaps its original waits for it, and then finds the hold or tries itself.
    while (this.#acquiring.has(call.id)) await this.#acquiring.get(call.id);
    this.#parts.interruptions.check(signal);
    const known = this.#members.get(call.id);
    if (known && this.#leftMs(known.acquisition) > 0) return this.#attach(known, signal, listener);
    // Released already, and its claims only remain for the holds nested in it.
    if (known || this.#acquisitions.has(call.id)) return { status: 'lost' };

    const signature = signatureOf(call);
    const outer = this.#bySignature.get(signature);
    if (outer && this.#canJoin(outer, call)) {
      return this.#attach(this.#join(outer, call.id), signal, listener);
    }
    const granting = acquire(this.#parts, call).then((outcome) => {
      if (outcome.status !== 'acquired') return outcome;
      return this.#attach(
        this.#join(this.#register(outcome, call, signature), call.id),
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
    if (member) this.#end(member, this.#leftMs(member.acquisition) > 0 ? 'released' : 'max-hold');
    const acquisition = this.#acquisitions.get(name.id);
    if (value !== undefined) this.valueChanged(name.id);
    // A nested hold ends as it began, without a request. The outer one always asks the store.
    const nested = acquisition && name.member !== name.id && this.#leftMs(acquisition) > 0;
    if (nested && value === undefined) return Promise.resolve('released');
    // A claim that points at a live heartbeat would never expire, so this must not be given up.
    const needed = (): boolean => session.alive;
    const then = acquisition || this.#cutOffTogether.has(name.id) ? 'keep' : 'end';
    const start = (): Promise<ReleaseStatus> =>
      releaseClaims(this.#parts.drivers, name, { then, value, needed });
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

  /** The claims' grants show an old value, so the next nested hold has to ask the store. */
  valueChanged(id: string): void {
    const acquisition = this.#acquisitions.get(id);
    if (acquisition) this.#bySignature.delete(acquisition.signature);
  }

  /** Whether this sidecar knows that a hold on its own session has ended. */
  ended(name: HoldName): boolean {
    const { current } = this.#parts.sessions;
    return current !== undefined && name.session === current.id && !this.#members.has(name.member);
  }

  renewed(session: Session): void {
    for (const { acquisition, listeners } of this.#members.values()) {
      const validForMs = acquisition.session === session ? this.#leftMs(acquisition) : 0;
      if (validForMs <= 0) continue;
      for (const listener of listeners.keys()) listener({ type: 'valid', validForMs });
    }
    // A revoker that died before it left its notification must not go unnoticed for ever.
    const [oldest] = this.#acquisitions.values();
    if (oldest) this.#verify(oldest).catch(() => undefined);
  }

  lost(session: Session): void {
    for (const acquisition of this.#acquisitions.values()) {
      if (acquisition.session === session) this.#endAcquisition(acquisition, 'expired');
    }
  }

  async notified({ kind, id }: Notification): Promise<void> {
    const member = this.#members.get(id);
    const acquisition = this.#acquisitions.get(id);
    const lingering = this.#lingering.get(id);
    if (kind === 'end' && member) await this.#releaseMember(member);
    else if (kind === 'end' && lingering) await this.release(lingering.name, lingering.session);
    if (kind === 'look' && acquisition) await this.#verify(acquisition);
  }

  async drain(drainMs: number): Promise<void> {
    const { ports, sessions } = this.#parts;
    const { clock } = ports.runtime;
    const session = sessions.current;
    // Callers were already promised the session's deadline, and that stands.
    this.#drainUntil = Math.max(clock.now() + drainMs, session?.deadline ?? 0);
    session?.endBy(this.#drainUntil + DRAIN_MARGIN_MS);
    while (this.size > 0 && clock.now() < this.#drainUntil) {
      await sleep(clock, Math.min(50, this.#drainUntil - clock.now()));
    }
    const remaining = [...this.#acquisitions.values()];
    for (const acquisition of remaining) {
      if (acquisition.members.size > 1) this.#cutOffTogether.add(acquisition.name.id);
      this.#endAcquisition(acquisition, 'shutdown');
    }
    const abandoned = remaining.map((acquisition) =>
      this.#abandon(acquisition, acquisition.session.storedUntil),
    );
    await Promise.allSettled([...abandoned, ...this.#releasing, ...this.#acquiring.values()]);
  }

  /** Lets go of claims whose callers were cut off, once any `Check` of them has run out too. */
  async #abandon({ name, call, session }: Acquisition, notBefore: number): Promise<void> {
    const { drivers, ports } = this.#parts;
    await sleep(
      ports.runtime.clock,
      Math.max(0, notBefore + MARGIN_MS - ports.storeClock.now().earliest),
    );
    const needed = (): boolean => session.alive;
    await Promise.all(
      name.heldKeys.map(({ key, token }) =>
        drivers.at(call.definition, key).run(abandonHold(name.id, token), needed),
      ),
    );
  }

  #capped(acquisition: Acquisition): void {
    this.#endAcquisition(acquisition, 'max-hold');
    // One claim lapses by its cap. Others may have a later cap, and hang on a live heartbeat.
    if (acquisition.name.heldKeys.length === 1) return;
    const { latest } = this.#parts.ports.storeClock.now();
    this.#abandon(acquisition, latest + 1000).catch(() => undefined);
  }

  #canJoin(acquisition: Acquisition, { within, definition, request }: Call): boolean {
    if (request.solo || !definition.reentrant || this.#leftMs(acquisition) <= 0) return false;
    return !within || this.#members.get(within.member)?.acquisition === acquisition;
  }

  #register(acquired: Acquired, call: Call, signature: string): Acquisition {
    const { clock } = this.#parts.ports.runtime;
    const { session, deadline, grants, name } = acquired;
    if (!session) throw new Error('an attached hold was granted without a session');
    const done = session.use();
    const cancel = Number.isFinite(deadline)
      ? clock.after(deadline - clock.now(), () => this.#capped(acquisition))
      : undefined;
    const stop = (): void => {
      done();
      cancel?.();
    };
    const { definition, request } = call;
    const acquisition = {
      ...acquired,
      session,
      call: { definition },
      signature,
      members: new Set<Member>(),
      stop,
    };
    this.#acquisitions.set(name.id, acquisition);
    const asAsked = grants.every(({ mode }) => mode === (request.mode ?? 'exclusive'));
    if (asAsked && definition.reentrant && !request.solo)
      this.#bySignature.set(signature, acquisition);
    return acquisition;
  }

  #join(acquisition: Acquisition, id: string): Member {
    const startedAt = this.#parts.ports.runtime.clock.now();
    const member = {
      id,
      acquisition,
      startedAt,
      extraDepth: acquisition.members.size,
      listeners: new Map(),
    };
    acquisition.members.add(member);
    this.#members.set(id, member);
    return member;
  }

  #attach(member: Member, signal: AbortSignal, listener: Listener): Granted {
    const { acquisition, listeners, extraDepth } = member;
    const close = (): void => {
      listeners.delete(listener);
      if (listeners.size === 0) this.#releaseMember(member).catch(() => undefined);
    };
    listeners.set(listener, () => signal.removeEventListener('abort', close));
    if (signal.aborted) close();
    else signal.addEventListener('abort', close);
    return {
      status: 'granted',
      hold: encodeHold({ ...acquisition.name, member: member.id }),
      owner: acquisition.name.owner,
      validForMs: this.#leftMs(acquisition),
      grants: acquisition.grants.map((grant) => ({ ...grant, depth: grant.depth + extraDepth })),
    };
  }

  #releaseMember({ id, acquisition }: Member): Promise<ReleaseStatus> {
    return this.release({ ...acquisition.name, member: id }, acquisition.session);
  }

  #end(member: Member, reason: EndReason): void {
    const { acquisition, listeners, startedAt } = member;
    const { observer, runtime } = this.#parts.ports;
    this.#members.delete(member.id);
    acquisition.members.delete(member);
    if (acquisition.members.size === 0) {
      acquisition.stop();
      this.#acquisitions.delete(acquisition.name.id);
      if (this.#bySignature.get(acquisition.signature) === acquisition)
        this.#bySignature.delete(acquisition.signature);
    }
    observer?.holdEnded(acquisition.name.lock, runtime.clock.now() - startedAt, reason);
    for (const [listener, detach] of listeners) {
      detach();
      listener({ type: 'ended', reason });
    }
  }

  #endAcquisition(acquisition: Acquisition, reason: EndReason): void {
    for (const member of acquisition.members) {
      this.#linger({ ...acquisition.name, member: member.id }, acquisition.session);
      this.#end(member, reason);
    }
  }

  #linger(name: HoldName, session: Session): void {
    this.#lingering.set(name.member, { name, session });
    const [oldest] = this.#lingering.keys();
    if (oldest && this.#lingering.size > MAX_LINGERING) this.#lingering.delete(oldest);
  }

  async #verify(acquisition: Acquisition): Promise<void> {
    const { drivers } = this.#parts;
    const { name, call } = acquisition;
    this.#acquisitions.delete(name.id);
    this.#acquisitions.set(name.id, acquisition);
    for (const { key, token } of name.heldKeys) {
      const { state } = await drivers.look(call.definition, key);
      if (findHeld(state, name.id, token)) continue;
      if (acquisition.members.size === 0 || this.#leftMs(acquisition) <= 0) return;
      this.#endAcquisition(acquisition, 'revoked');
      // The other keys of a batch hang on this sidecar's heartbeat until they are let go.
      return this.#track(this.#abandon(acquisition, 0));
    }
  }

  #leftMs({ session, deadline }: Acquisition): number {
    const end = session.alive ? Math.min(session.deadline, deadline, this.#drainUntil) : 0;
    return Math.max(0, Math.floor(end - this.#parts.ports.runtime.clock.now()));
  }

  #track<T>(release: Promise<T>): Promise<T> {
    const forget = (): unknown => this.#releasing.delete(release);
    this.#releasing.add(release);
    release.then(forget, forget);
    return release;
  }
}

function signatureOf({ request, owner }: Call): string {
  const { lock, keys, mode = 'exclusive', permits = 1, group } = request;
  return JSON.stringify([lock, owner, keys, mode, permits, group]);
}
