// How attached holds end. Each end is recorded here once, and then carried to the store.
import { sleep } from '../../../runtime.ts';
import { MARGIN_MS } from '../../../store-clock.ts';
import type { EndReason, ReleaseStatus } from '../../api.ts';
import { abandonHold, abandonMember } from '../../keys/hold-operations.ts';
import type { Operation } from '../../keys/operation.ts';
import type { LockParts } from '../call.ts';
import { tokensOf, type HoldName } from '../hold-name.ts';
import { releaseClaims, type Wishes } from '../releasing.ts';
import type { Acquisition, Ending, Member, SharedClaims } from './sharing.ts';

const MAX_ENDS = 1000;

export interface End extends Pick<Acquisition, 'session' | 'definition' | 'ending'> {
  readonly reason: EndReason;
  /** A request that is granted again has the same id, and on some keys the same token. */
  readonly tokens: string;
  /** Of its claims. A nested hold that is granted again keeps its tokens, on claims of its own. */
  readonly id: string;
  /** Until its release has been answered. */
  name?: HoldName;
  /** That answer. */
  status?: ReleaseStatus;
  /** Tells the store of a broken connection. Set until it has, or the request is made again. */
  report?: () => Promise<void>;
}

export class HoldEnds {
  readonly underWay = new Set<Promise<unknown>>();
  /** By member id, oldest first. */
  readonly recent = new Map<string, End>();
  readonly #parts: LockParts;
  readonly #shared: SharedClaims;

  constructor(parts: LockParts, shared: SharedClaims) {
    this.#parts = parts;
    this.#shared = shared;
  }

  /** For a hold on this sidecar's current session. */
  async release(name: HoldName, wishes: Wishes = {}): Promise<ReleaseStatus> {
    const { value, closing } = wishes;
    const tokens = tokensOf(name);
    const member = this.#shared.members.get(name.member);
    if (member && tokensOf(member.acquisition.name) === tokens) {
      const valid = this.#shared.leftMs(member.acquisition) > 0;
      const end = this.#end(member, valid ? 'released' : 'max-hold');
      // A nested hold ends as it began, without a request. The outer one always asks the store.
      const nested = valid && name.member !== end.id && member.acquisition.members.size > 0;
      if (nested && value === undefined && !closing?.closedForMs) answer(end, 'released');
    }
    const end = this.recent.get(name.member);
    // Without a record, nothing says that the claims are this hold's alone to end.
    if (!end || end.tokens !== tokens) {
      return releaseClaims(this.#parts.drivers, name, { ...wishes, then: 'keep' });
    }
    const { id, ending, session, definition: fallback } = end;
    const worked = ending.used;
    if (ending.unreleased.delete(name.member) && !closing?.unused) ending.used = true;
    if (end.status && value === undefined) return end.status;

    const options = {
      value,
      closing: closing?.unused && worked ? undefined : closing,
      worked,
      then: ending.unreleased.size === 0 && !ending.abandoned ? 'end' : 'keep',
      // A claim that points at a live heartbeat would never expire, so this must not be given up.
      needed: (): boolean => session.alive,
      fallback,
    } as const;
    const status = await this.#inTurn(ending, async () => {
      // The answer is read from the store, which must first have the end that came before.
      if (end.report) await end.report();
      return releaseClaims(this.#parts.drivers, { ...name, id }, options);
    });
    answer(end, status);
    return status;
  }

  async releaseById(id: string): Promise<void> {
    const name = this.#shared.members.get(id)?.acquisition.name ?? this.recent.get(id)?.name;
    if (name) await this.release({ ...name, member: id });
  }

  /** The caller is gone without a release. Other holds on the same claims go on. */
  async disconnect(member: Member): Promise<void> {
    const { acquisition } = member;
    const { name, ending, members } = acquisition;
    const end = this.#end(member, 'disconnected');
    const outlasted = members.size > 0;
    if (outlasted) ending.unreleased.delete(member.id);
    else ending.abandoned = ending.used = true;
    end.report = async (): Promise<void> => {
      await this.#onEachKey(acquisition, (token) =>
        outlasted
          ? abandonMember({ id: name.id, member: member.id, token })
          : abandonHold(name.id, token),
      );
      end.report = undefined;
    };
    await this.#inTurn(ending, end.report);
  }

  /** Ends every hold that shares these claims, against its caller's will. */
  async cutOff(acquisition: Acquisition, reason: EndReason): Promise<void> {
    const { name, members } = acquisition;
    for (const member of members) this.#end(member, reason);
    // The other keys of a batch hang on this sidecar's heartbeat until they are let go.
    if (reason === 'revoked') return this.#track(this.abandon(acquisition, 0));
    // One claim lapses by its cap. Others may have a later cap.
    if (reason !== 'max-hold' || name.heldKeys.length === 1) return;
    this.abandon(acquisition, this.#parts.ports.storeClock.now().latest + 1000).catch(() => {});
  }

  /** Lets go of claims whose callers were cut off, once any `Check` of them has run out too. */
  async abandon(acquisition: Acquisition, notBefore: number): Promise<void> {
    const { runtime, storeClock } = this.#parts.ports;
    await sleep(runtime.clock, Math.max(0, notBefore + MARGIN_MS - storeClock.now().earliest));
    await this.#onEachKey(acquisition, (token) => abandonHold(acquisition.name.id, token));
  }

  #end(member: Member, reason: EndReason): End {
    const { observer, runtime } = this.#parts.ports;
    const { session, definition, ending } = member.acquisition;
    const name = { ...member.acquisition.name, member: member.id };
    const end = { reason, tokens: tokensOf(name), id: name.id, name, session, definition, ending };
    this.#shared.leave(member);
    this.recent.delete(member.id);
    this.recent.set(member.id, end);
    const [oldest] = this.recent.keys();
    if (oldest && this.recent.size > MAX_ENDS) this.recent.delete(oldest);

    observer?.holdEnded(name.lock, runtime.clock.now() - member.startedAt, reason);
    for (const [listener, detach] of member.listeners) {
      detach();
      listener({ type: 'ended', reason });
    }
    return end;
  }

  #onEachKey(
    { name, definition, session }: Acquisition,
    operation: (token: number) => Operation<void>,
  ): Promise<unknown> {
    const runs = name.heldKeys.map(({ key, token }) =>
      this.#parts.drivers.at(definition, key).run(operation(token), () => session.alive),
    );
    return Promise.all(runs);
  }

  /** One after another, so that no hold's answer is read from the later end of another. */
  #inTurn<T>(ending: Ending, write: () => Promise<T>): Promise<T> {
    const writing = ending.writing?.then(write) ?? write();
    const done = (): void => {
      if (ending.writing === settled) ending.writing = undefined;
    };
    const settled = (ending.writing = writing.then(done, done));
    return this.#track(writing);
  }

  #track<T>(write: Promise<T>): Promise<T> {
    const forget = (): unknown => this.underWay.delete(write);
    this.underWay.add(write);
    write.then(forget, forget);
    return write;
  }
}

function answer(end: End, status: ReleaseStatus): void {
  end.status ??= status;
  end.name = undefined;
}
