// How attached holds end: in this sidecar's memory first, and then in the store.
import { sleep } from '../../../runtime.ts';
import { MARGIN_MS } from '../../../store-clock.ts';
import type { EndReason, ReleaseStatus } from '../../api.ts';
import { abandonHold } from '../../keys/hold-operations.ts';
import type { Session } from '../../sessions/session.ts';
import type { LockParts } from '../call.ts';
import type { HoldName } from '../hold-name.ts';
import { releaseClaims } from '../releasing.ts';
import type { Acquisition, Member, SharedClaims } from './sharing.ts';

const MAX_ENDS = 1000;

export class HoldEnds {
  readonly underWay = new Set<Promise<unknown>>();
  /** Claims that the drain took from several holds: one's release must not speak for the rest. */
  readonly cutOffTogether = new Set<string>();
  /** By member id, oldest first: ended here, but its claims may still be in the store. */
  readonly #ends = new Map<string, { name: HoldName; session: Session }>();
  /** By claim id: a release that stores a value, which the end of the claims must not overtake. */
  readonly #storing = new Map<string, Promise<unknown>>();
  readonly #parts: LockParts;
  readonly #shared: SharedClaims;

  constructor(parts: LockParts, shared: SharedClaims) {
    this.#parts = parts;
    this.#shared = shared;
  }

  /** For a hold on this sidecar's current session. */
  release(name: HoldName, session: Session, value?: string): Promise<ReleaseStatus> {
    const shared = this.#shared;
    const member = shared.members.get(name.member);
    if (member) this.#end(member, shared.leftMs(member.acquisition) > 0 ? 'released' : 'max-hold');
    const acquisition = shared.acquisitions.get(name.id);
    if (value !== undefined) shared.valueChanged(name.id);
    // A nested hold ends as it began, without a request. The outer one always asks the store.
    const nested = acquisition && name.member !== name.id && shared.leftMs(acquisition) > 0;
    if (nested && value === undefined) return Promise.resolve('released');
    // A claim that points at a live heartbeat would never expire, so this must not be given up.
    const needed = (): boolean => session.alive;
    const then = acquisition || this.cutOffTogether.has(name.id) ? 'keep' : 'end';
    const start = (): Promise<ReleaseStatus> =>
      releaseClaims(this.#parts.drivers, name, { then, value, needed });
    const releasing = this.#storing.get(name.id)?.then(start, start) ?? start();
    if (value !== undefined) {
      const forget = (): unknown =>
        this.#storing.get(name.id) === releasing && this.#storing.delete(name.id);
      this.#storing.set(name.id, releasing);
      releasing.then(forget, forget);
    }
    this.#record(name, session);
    releasing.then(() => this.#ends.delete(name.member)).catch(() => undefined);
    return this.#track(releasing);
  }

  async releaseById(id: string): Promise<void> {
    const live = this.#shared.members.get(id)?.acquisition;
    const known = live ?? this.#ends.get(id);
    if (known) await this.release({ ...known.name, member: id }, known.session);
  }

  /** Ends every hold that shares these claims, against its caller's will. */
  async cutOff(acquisition: Acquisition, reason: EndReason): Promise<void> {
    const { name, session, members } = acquisition;
    for (const member of members) {
      this.#record({ ...name, member: member.id }, session);
      this.#end(member, reason);
    }
    // The other keys of a batch hang on this sidecar's heartbeat until they are let go.
    if (reason === 'revoked') return this.#track(this.abandon(acquisition, 0));
    // One claim lapses by its cap. Others may have a later cap.
    if (reason !== 'max-hold' || name.heldKeys.length === 1) return;
    this.abandon(acquisition, this.#parts.ports.storeClock.now().latest + 1000).catch(() => {});
  }

  /** Lets go of claims whose callers were cut off, once any `Check` of them has run out too. */
  async abandon({ name, definition, session }: Acquisition, notBefore: number): Promise<void> {
    const { drivers, ports } = this.#parts;
    const waitMs = notBefore + MARGIN_MS - ports.storeClock.now().earliest;
    await sleep(ports.runtime.clock, Math.max(0, waitMs));
    const abandoning = name.heldKeys.map(({ key, token }) =>
      drivers.at(definition, key).run(abandonHold(name.id, token), () => session.alive),
    );
    await Promise.all(abandoning);
  }

  #end(member: Member, reason: EndReason): void {
    const { observer, runtime } = this.#parts.ports;
    const heldMs = runtime.clock.now() - member.startedAt;
    this.#shared.leave(member);
    observer?.holdEnded(member.acquisition.name.lock, heldMs, reason);
    for (const [listener, detach] of member.listeners) {
      detach();
      listener({ type: 'ended', reason });
    }
  }

  #record(name: HoldName, session: Session): void {
    this.#ends.set(name.member, { name, session });
    const [oldest] = this.#ends.keys();
    if (oldest && this.#ends.size > MAX_ENDS) this.#ends.delete(oldest);
  }

  #track<T>(ending: Promise<T>): Promise<T> {
    const forget = (): unknown => this.underWay.delete(ending);
    this.underWay.add(ending);
    ending.then(forget, forget);
    return ending;
  }
}
