// Callers that keep asking for one key, and what is judged of their turns.
import type { AcquireRequest, Granted } from '../../../../core/locks/api.ts';
import type { Trial } from '../scenario.ts';
import type { Pod, Site } from '../site.ts';

export interface Turn {
  readonly request: AcquireRequest;
  readonly askedAt: number;
  answeredAt: number;
  answer?: string;
  token?: number;
  releasedAt: number;
}

export interface Habits {
  readonly callers: number;
  readonly holdMs: number;
  /** The first calls are spread over this. */
  readonly startMs?: number;
  request(caller: number): AcquireRequest;
}

/** A call that comes this much earlier is in line first. A pod's first takes ten round trips. */
const ARRIVAL_MS = { near: 150, distant: 500 };

export function take(
  { process, service: { locks } }: Pod,
  request: AcquireRequest,
  attached = false,
) {
  return process.call(() =>
    attached ? locks.hold(request, new AbortController().signal, () => {}) : locks.acquire(request),
  );
}

export const release = ({ process, service }: Pod, { hold }: Granted) =>
  process.call(() => service.locks.release(hold));

export const codeOf = (error: { code?: string }) => ({ status: error.code ?? String(error) });

export class Crowd {
  readonly turns: Turn[] = [];
  /** What releases answered, other than `released`. */
  readonly mishaps: string[] = [];
  readonly #trial: Trial;
  readonly #site: Site;

  /** Half of the callers take timed holds, and half attached ones. Each call has its own trace. */
  constructor(trial: Trial, site: Site, habits: Habits, pods = site.pods.members) {
    this.#trial = trial;
    this.#site = site;
    for (let caller = 0; caller < habits.callers; caller++) {
      void this.#keepAsking(pods[(caller >> 1) % pods.length]!, caller, habits);
    }
  }

  async #keepAsking(pod: Pod, caller: number, habits: Habits): Promise<void> {
    const { world } = this.#trial;
    await world.sleep(world.dice.between(0, habits.startMs ?? 1_000));
    while (pod.process.alive) {
      const request = { ...habits.request(caller), traceId: world.dice.id(32) };
      const turn: Turn = {
        request,
        askedAt: world.now,
        answeredAt: Infinity,
        releasedAt: Infinity,
      };
      this.turns.push(turn);
      const outcome = await take(pod, request, caller % 2 === 0).catch(codeOf);
      Object.assign(turn, { answeredAt: world.now, answer: outcome.status });
      if (!('hold' in outcome)) {
        await world.sleep(outcome.status === 'busy' ? 1 : 100);
        continue;
      }
      turn.token = outcome.grants[0]!.token;
      await world.sleep(habits.holdMs);
      turn.releasedAt = world.now;
      const status = await release(pod, outcome).catch((error) => codeOf(error).status);
      if (status !== 'released' && pod.process.alive) this.mishaps.push(status);
    }
  }

  get grants(): Turn[] {
    const granted = this.turns.filter(({ answer }) => answer === 'granted');
    return granted.sort((a, b) => a.answeredAt - b.answeredAt);
  }

  /** Lets the crowd work for this long, and says what it got and what that cost. */
  async watch(ms: number) {
    const { world } = this.#trial;
    const { meter } = this.#site.locksTable;
    const from = world.now;
    meter.reset();
    await world.sleep(ms);
    const grants = this.grants.filter(({ answeredAt }) => answeredAt >= from).length;
    return {
      rate: (1_000 * grants) / ms,
      writeUnits: meter.units('write', (pk) => !pk.startsWith('session#')) / grants,
      readUnits: meter.units('read') / grants,
    };
  }

  /** Holders never take more than the permits, writers are alone, and no call fails. */
  checkSafety(permits = 1, answers = ['granted', 'busy']): void {
    const { world } = this.#trial;
    let inside: Turn[] = [];
    let token = 0;
    for (const turn of this.grants) {
      inside = [...inside.filter(({ releasedAt }) => releasedAt > turn.answeredAt), turn];
      const writers = inside.filter(({ request }) => request.mode !== 'shared').length;
      if (writers > 0 && inside.length > permits) {
        world.violate('L1', `${inside.length} callers held the key at ${turn.answeredAt} ms`);
      }
      if (permits === 1 && writers > 0 && turn.token! <= token) {
        world.violate('L2', `token ${turn.token} came after ${token}`);
      }
      token = Math.max(token, turn.token!);
    }
    const failed = this.turns.find(({ answer }) => answer && !answers.includes(answer));
    if (failed) world.violate('L11', `a call at ${failed.askedAt} ms got "${failed.answer}"`);
    for (const status of this.mishaps) world.violate('L11', `a release got "${status}"`);
    for (const { answer, askedAt, answeredAt, request } of this.turns) {
      if (answer !== 'busy' || answeredAt - askedAt >= (request.waitMs ?? 0) * 0.99) continue;
      world.violate('L6', `a waiter was dropped after ${answeredAt - askedAt} ms`);
    }
  }

  /** Counts the grants that passed a caller who came earlier and was still waiting. */
  checkOrder(): void {
    const { world } = this.#trial;
    const arrivalMs = this.#trial.full ? ARRIVAL_MS.near : ARRIVAL_MS.distant;
    const { turns } = this;
    const waitingUntil = ({ answeredAt, askedAt, request }: Turn) =>
      Math.min(answeredAt, askedAt + request.waitMs!);
    let [next, waitsUntil, passed] = [0, 0, 0];
    for (const turn of turns.filter(({ answer }) => answer === 'granted')) {
      for (; turns[next]!.askedAt + arrivalMs < turn.askedAt; next++) {
        waitsUntil = Math.max(waitsUntil, waitingUntil(turns[next]!));
      }
      if (waitsUntil > turn.answeredAt) passed++;
    }
    // A lost reply can keep a call from its place for two seconds.
    const bounds = world.faults.calm ? { promise: 'L6', most: 0 } : undefined;
    this.#trial.measure('grants out of order', passed, bounds);
  }
}
