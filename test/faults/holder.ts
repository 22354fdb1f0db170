// Takes and ends holds in all the ways that a caller can, and writes down what it was told.
import { toDuration, toMs } from '../../proto/duration.ts';
import { AcquireStatus, LockMode, ReleaseStatus } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { AcquireResponse, HoldResponse } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { Dice } from '../simulation/world/dice.ts';
import type { HeldKey } from './hold-history.ts';
import { CALL, nameIn, type Scene } from './scene.ts';

const WAIT = toDuration(2000);

export const POOL_PERMITS = 4;

export interface Wish {
  readonly lock: string;
  readonly keys: string[];
  readonly owner: string;
  readonly mode?: LockMode;
  readonly permits?: bigint;
}

export interface Held {
  readonly hold: string;
  readonly heldKeys: readonly HeldKey[];
  /** Closes the stream of an attached hold. */
  readonly hangUp?: () => void;
}

export class Holder {
  readonly #scene: Scene;
  readonly #dice: Dice;
  readonly #history: HeldKey[];

  constructor(scene: Scene, dice: Dice, history: HeldKey[]) {
    this.#scene = scene;
    this.#dice = dice;
    this.#history = history;
  }

  take(wish: Wish): Promise<Held | undefined> {
    return this.#dice.chance(0.5) ? this.#acquire(wish) : this.#attach(wish);
  }

  /** Whether the caller could still rely on it. */
  valid({ heldKeys: [heldKey] }: Held): boolean {
    const now = this.#scene.now();
    return heldKey?.endedAt === Infinity && heldKey.promises.some(({ until }) => until > now);
  }

  /** Takes the same keys again, as the next service of a request would, and lets them go. */
  async reenter(outer: Held, wish: Wish): Promise<void> {
    const inner = await this.take(wish);
    if (!inner) return;
    const tokens = ({ heldKeys }: Held) => heldKeys.map(({ token }) => token).join();
    this.#scene.count('re-entries');
    this.#scene.require(
      !this.valid(outer) || tokens(inner) === tokens(outer),
      `L2: ${wish.owner} held ${tokens(outer)} and re-entered with ${tokens(inner)}`,
    );
    await this.end(inner);
  }

  async renew({ hold, heldKeys, hangUp }: Held): Promise<void> {
    if (hangUp) return;
    const sentAt = this.#scene.now();
    const reply = await this.#scene.attempt(this.#dice, ({ locks }) => locks.renew({ hold }, CALL));
    if (reply?.held) this.#promise(heldKeys, sentAt, reply);
  }

  async end(held: Held): Promise<void> {
    const scene = this.#scene;
    const { hold, heldKeys, hangUp } = held;
    if (!hangUp && this.#dice.chance(0.01)) return scene.count('holds abandoned');
    const sentAt = scene.now();
    const validUntil = this.valid(held)
      ? Math.max(...(heldKeys[0]?.promises ?? []).map((p) => p.until))
      : 0;
    for (const heldKey of heldKeys) heldKey.endedAt = Math.min(heldKey.endedAt, sentAt);
    if (hangUp && this.#dice.chance(0.7)) return hangUp();

    const reply = await scene.attempt(this.#dice, ({ locks }) => locks.release({ hold }, CALL));
    hangUp?.();
    if (!reply) return;
    scene.count(`releases answered ${nameIn(ReleaseStatus, reply.status)}`);
    if (reply.status !== ReleaseStatus.LOST)
      for (const heldKey of heldKeys) heldKey.undisturbedUntil = sentAt;
    scene.require(
      reply.status === ReleaseStatus.RELEASED || scene.now() > validUntil,
      `L3: ${heldKeys[0]?.owner} released a valid hold and was told ${nameIn(ReleaseStatus, reply.status)}`,
    );
  }

  async #acquire(wish: Wish): Promise<Held | undefined> {
    const request = { ...wish, wait: WAIT, requestId: this.#dice.id(12) };
    const askedAt = this.#scene.now();
    for (let tries = 0; tries < 2; tries++) {
      const sentAt = this.#scene.now();
      const reply = await this.#scene.attempt(this.#dice, ({ locks }) =>
        locks.acquire(request, CALL),
      );
      if (reply) return this.#record(wish, askedAt, sentAt, reply);
    }
    return undefined;
  }

  async #attach(wish: Wish): Promise<Held | undefined> {
    const sentAt = this.#scene.now();
    const stream = this.#scene.anySidecar(this.#dice).locks.hold({ ...wish, wait: WAIT });
    const impatience = setTimeout(stream.cancel, CALL.timeoutMs);
    const first = await stream.next().catch((error) => this.#scene.failed(error));
    clearTimeout(impatience);
    const held = first && this.#record(wish, sentAt, sentAt, first);
    if (!held) return void stream.cancel();

    // A broken stream takes back nothing: what was promised stands even if the sidecar is dead.
    const follow = async () => {
      for await (const update of stream) {
        if (!update.ended) this.#promise(held.heldKeys, sentAt, update);
        else
          for (const heldKey of held.heldKeys)
            heldKey.endedAt = Math.min(heldKey.endedAt, this.#scene.now());
      }
    };
    follow().catch(() => {});
    return { ...held, hangUp: stream.cancel };
  }

  #record(
    wish: Wish,
    askedAt: number,
    sentAt: number,
    reply: AcquireResponse | HoldResponse,
  ): Held | undefined {
    this.#scene.count(`acquires answered ${nameIn(AcquireStatus, reply.status)}`);
    if (reply.status !== AcquireStatus.GRANTED) return undefined;
    if (reply.grants.some(({ unclean }) => unclean))
      this.#scene.count('takeovers from an expired holder');
    const part = wish.permits ? Number(wish.permits) / POOL_PERMITS : 1;
    const heldKeys = reply.grants.map(({ key, fencingToken, mode }): HeldKey => ({
      key: `${wish.lock}/${key}`,
      owner: wish.owner,
      token: fencingToken,
      share: mode === LockMode.SHARED ? 'shared' : part,
      askedAt,
      grantedAt: this.#scene.now(),
      promises: [],
      endedAt: Infinity,
    }));
    this.#promise(heldKeys, sentAt, reply);
    this.#history.push(...heldKeys);
    return { hold: reply.hold, heldKeys };
  }

  #promise(
    heldKeys: readonly HeldKey[],
    sentAt: number,
    reply: Partial<Pick<HoldResponse, 'elapsed' | 'validFor'>>,
  ) {
    const until = sentAt + (toMs(reply.elapsed) ?? 0) + (toMs(reply.validFor) ?? 0);
    for (const { promises } of heldKeys) promises.push({ from: this.#scene.now(), until });
  }
}
