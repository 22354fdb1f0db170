// Re-entry by the same owner for the same keys shares the outer hold's claims, and costs no request.
import type { Clock } from '../../../runtime.ts';
import type { EndReason, HoldEvent } from '../../api.ts';
import type { Session } from '../../sessions/session.ts';
import type { Acquired } from '../acquiring.ts';
import type { Call } from '../call.ts';
import type { HoldName } from '../hold-name.ts';

export type Listener = (event: HoldEvent) => void;

/** What one acquire got from the store, with the holds that share it. */
export interface Acquisition extends Acquired, Pick<Call, 'definition'> {
  readonly session: Session;
  /** Equal for requests that can share claims. */
  readonly signature: string;
  readonly members: Set<Member>;
  readonly stop: () => void;
  readonly ending: Ending;
}

/** What the holds of one acquisition still have in common once they have ended. */
export interface Ending {
  /** Those that have not let go. Only the last one's release ends the claims. */
  readonly unreleased: Set<string>;
  /** Whether any of them may have started its work. */
  used: boolean;
  /** A broken stream has ended the claims. Any that stand under their id belong to a repeat. */
  abandoned?: boolean;
  /** The latest write that the end of the claims must not overtake. */
  writing?: Promise<unknown>;
}

export interface Member {
  readonly id: string;
  readonly acquisition: Acquisition;
  readonly startedAt: number;
  readonly extraDepth: number;
  /** More than one when its `requestId` was repeated. Each maps to what detaches its stream. */
  readonly listeners: Map<Listener, () => void>;
}

export class SharedClaims {
  /** By claim id, least recently verified first. */
  readonly acquisitions = new Map<string, Acquisition>();
  readonly members = new Map<string, Member>();
  /** Monotonic: the end of a drain. */
  servedUntil = Infinity;
  readonly #bySignature = new Map<string, Acquisition>();
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  add(acquired: Acquired, call: Call, end: (it: Acquisition, why: EndReason) => void): Acquisition {
    const { session, deadline, grants, name } = acquired;
    if (!session) throw new Error('an attached hold was granted without a session');
    const { definition, request } = call;
    const stopUsing = session.use();
    const stopTimer = Number.isFinite(deadline)
      ? this.#clock.after(deadline - this.#clock.now(), () => end(added, 'max-hold'))
      : undefined;
    const stop = (): void => {
      stopUsing();
      stopTimer?.();
    };
    const [signature, members] = [signatureOf(call), new Set<Member>()];
    const ending = { unreleased: new Set<string>(), used: false };
    const added = { ...acquired, session, definition, signature, members, stop, ending };
    this.acquisitions.set(name.id, added);
    // A closure that named the request would keep it for as long as the hold lasts.
    const asked = request.mode ?? 'exclusive';
    const asAsked = grants.every(({ mode }) => mode === asked);
    if (asAsked && definition.reentrant && !request.solo) this.#bySignature.set(signature, added);
    return added;
  }

  joinable(call: Call): Acquisition | undefined {
    const { within, enclosing, definition, request } = call;
    const outer = this.#bySignature.get(signatureOf(call));
    if (!outer || request.solo || !definition.reentrant || this.leftMs(outer) <= 0) return;
    const under = within ?? enclosing;
    return !under || this.members.get(under.member)?.acquisition === outer ? outer : undefined;
  }

  join(acquisition: Acquisition, id: string): Member {
    const [startedAt, extraDepth] = [this.#clock.now(), acquisition.members.size];
    const member = { id, acquisition, startedAt, extraDepth, listeners: new Map() };
    acquisition.members.add(member);
    acquisition.ending.unreleased.add(id);
    this.members.set(id, member);
    return member;
  }

  leave(member: Member): void {
    const { members, name, signature, stop } = member.acquisition;
    this.members.delete(member.id);
    members.delete(member);
    if (members.size > 0) return;
    stop();
    this.acquisitions.delete(name.id);
    if (this.#bySignature.get(signature)?.members === members) this.#bySignature.delete(signature);
  }

  /** The owner's grants of these keys show an old value, so the next nested hold asks the store. */
  valueChanged({ lock, owner, heldKeys }: HoldName): void {
    const keys = new Set(heldKeys.map(({ key }) => key));
    for (const { name, grants, signature } of this.#bySignature.values()) {
      if (name.owner !== owner || name.lock !== lock) continue;
      if (grants.some(({ key }) => keys.has(key))) this.#bySignature.delete(signature);
    }
  }

  leftMs({ session, deadline }: Acquisition): number {
    const end = session.alive ? Math.min(session.deadline, deadline, this.servedUntil) : 0;
    return Math.max(0, Math.floor(end - this.#clock.now()));
  }
}

function signatureOf({ request, owner, definition }: Call): string {
  const { lock, keys, mode = 'exclusive', permits = 1, group } = request;
  return JSON.stringify([lock, owner, keys, mode, permits, group, definition.extendOnReentry]);
}
