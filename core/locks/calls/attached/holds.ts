// The attached holds that this sidecar serves: their grants, and the news on their streams.
import { DISCONNECTED, type AcquireOutcome, type EndReason, type Granted } from '../../api.ts';
import { findHeld } from '../../rules/state.ts';
import type { Notification } from '../../sessions/session-item.ts';
import type { Session } from '../../sessions/session.ts';
import { acquire } from '../acquiring.ts';
import type { Call, LockParts } from '../call.ts';
import { encodeHold, type HoldName } from '../hold-name.ts';
import { HoldEnds } from './ending.ts';
import { SharedClaims, type Acquisition, type Listener, type Member } from './sharing.ts';

/** After these the caller may never have seen its grant, so its request can be granted again. */
const INTERRUPTIONS: readonly EndReason[] = ['disconnected', 'expired', 'shutdown'];

export class AttachedHolds {
  readonly shared: SharedClaims;
  readonly ends: HoldEnds;
  readonly acquiring = new Map<string, Promise<unknown>>();
  readonly #parts: LockParts;

  constructor(parts: LockParts) {
    this.#parts = parts;
    this.shared = new SharedClaims(parts.ports.runtime.clock);
    this.ends = new HoldEnds(parts, this.shared);
  }

  /** `parts` has the interruptions that apply to this call. */
  async hold(
    parts: LockParts,
    call: Call,
    signal: AbortSignal,
    listener: Listener,
  ): Promise<AcquireOutcome> {
    const { shared, ends, acquiring } = this;
    const { id } = call;
    const attach = (member: Member): Granted => this.#attach(member, call, signal, listener);
    // A repeat waits for its original to be granted or ended, and then finds the hold or tries itself.
    const original = (): unknown => acquiring.get(id) ?? ends.recent.get(id)?.ending.writing;
    while (original()) await original();
    parts.interruptions.check(signal);
    const known = shared.members.get(id);
    if (known) return shared.leftMs(known.acquisition) > 0 ? attach(known) : { status: 'lost' };
    const end = ends.recent.get(id);
    const over = end && (end.status || !INTERRUPTIONS.includes(end.reason));
    // Its claims may remain for the holds nested in it.
    if (over || shared.acquisitions.has(id)) return { status: 'lost' };

    // A late report of the earlier end would hit the new grant, which can have the same token.
    if (end) end.report = undefined;
    // The store has the end of an interrupted hold, and has to hear that it goes on.
    const outer = end ? undefined : shared.joinable(call);
    if (outer) return attach(shared.join(outer, id));
    const granting = acquire(parts, call).then((outcome) => {
      if (outcome.status !== 'acquired') return outcome;
      ends.recent.delete(id);
      return attach(shared.join(shared.add(outcome, call, ends.cutOff.bind(ends)), id));
    });
    const forget = (): unknown => acquiring.delete(id);
    acquiring.set(id, granting.then(forget, forget));
    return granting;
  }

  /** Whether this sidecar knows that a hold on its own session has ended. */
  ended({ session, member }: HoldName): boolean {
    const { current } = this.#parts.sessions;
    return current !== undefined && session === current.id && !this.shared.members.has(member);
  }

  renewed(session: Session): void {
    for (const { acquisition, listeners } of this.shared.members.values()) {
      const validForMs = acquisition.session === session ? this.shared.leftMs(acquisition) : 0;
      if (validForMs <= 0) continue;
      for (const listener of listeners.keys()) listener({ type: 'valid', validForMs });
    }
    // A revoker that died before it left its notification must not go unnoticed for ever.
    const [oldest] = this.shared.acquisitions.values();
    if (oldest) this.#verify(oldest).catch(() => undefined);
  }

  lost(session: Session): void {
    for (const acquisition of this.shared.acquisitions.values()) {
      if (acquisition.session === session) void this.ends.cutOff(acquisition, 'expired');
    }
  }

  async notified({ kind, id }: Notification): Promise<void> {
    const acquisition = this.shared.acquisitions.get(id);
    if (kind === 'end') await this.ends.releaseById(id);
    else if (acquisition) await this.#verify(acquisition);
  }

  #attach(member: Member, { request }: Call, signal: AbortSignal, listener: Listener): Granted {
    const { id, acquisition, listeners, extraDepth } = member;
    const { explicitRelease } = request;
    const close = (): void => {
      listeners.delete(listener);
      if (listeners.size > 0) return;
      const unclean = explicitRelease || signal.reason === DISCONNECTED;
      (unclean ? this.ends.disconnect(member) : this.ends.releaseById(id)).catch(() => undefined);
    };
    listeners.set(listener, () => signal.removeEventListener('abort', close));
    if (signal.aborted) close();
    else signal.addEventListener('abort', close);
    return {
      status: 'granted',
      hold: encodeHold({ ...acquisition.name, member: id }),
      owner: acquisition.name.owner,
      validForMs: this.shared.leftMs(acquisition),
      grants: acquisition.grants.map((grant) => ({ ...grant, depth: grant.depth + extraDepth })),
    };
  }

  async #verify(acquisition: Acquisition): Promise<void> {
    const { name, definition, members } = acquisition;
    this.shared.acquisitions.delete(name.id);
    this.shared.acquisitions.set(name.id, acquisition);
    for (const { key, token } of name.heldKeys) {
      const { state } = await this.#parts.drivers.look(definition, key);
      if (findHeld(state, name.id, token)) continue;
      if (members.size === 0 || this.shared.leftMs(acquisition) <= 0) return;
      return this.ends.cutOff(acquisition, 'revoked');
    }
  }
}
