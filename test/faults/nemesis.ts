// Deals faults from a shuffled deck, so that even a short run meets every kind. They overlap.
import { setTimeout as sleep } from 'node:timers/promises';

import type { StreamRunner } from '../../dev/stream-runner.ts';
import type { Fault, Filter } from '../rig/fault-proxy.ts';
import type { Sidecar, SidecarOptions } from '../rig/stack.ts';
import type { StoreProcess } from '../rig/store-process.ts';
import type { Dice } from '../simulation/world/dice.ts';
import type { Scene } from './scene.ts';

const SESSION_TTL_MS = 2000;

/** From a blip to well past a session's expiry. */
const OUTAGE_MS = [300, 2.5 * SESSION_TTL_MS] as const;

/** As long as Kubernetes gives a pod to stop. */
const GRACE_MS = 30_000;

const SIDECARS: readonly SidecarOptions[] = [
  {},
  { clockShiftMs: 180_000 },
  { clockShiftMs: -180_000, loseDatagrams: true },
];

export class Nemesis {
  readonly #scene: Scene;
  readonly #dice: Dice;
  readonly #store: StoreProcess;
  readonly #stream: StreamRunner;
  /** The latest fault on each process. The next one waits for it. */
  readonly #turns = new Map<unknown, Promise<void>>();

  constructor(scene: Scene, dice: Dice, store: StoreProcess, stream: StreamRunner) {
    this.#scene = scene;
    this.#dice = dice;
    this.#store = store;
    this.#stream = stream;
  }

  async startSidecars(): Promise<void> {
    await Promise.all(SIDECARS.map((_, slot) => this.#fill(slot)));
  }

  /** Resolves once the last fault is over. */
  async run(durationMs: number): Promise<void> {
    const deck = Object.entries(this.#faults());
    const pauseMs = Math.min(2000, durationMs / deck.length);
    const endAt = this.#scene.now() + durationMs;
    const running: Promise<void>[] = [];
    let hand = this.#dice.shuffled(deck);
    for (let dealt = 0; dealt < deck.length || this.#scene.now() < endAt; dealt++) {
      if (hand.length === 0) hand = this.#dice.shuffled(deck);
      const [name, strike] = hand.pop() as (typeof deck)[number];
      const slot = this.#dice.whole(0, SIDECARS.length - 1);
      const outageMs = Math.min(this.#dice.between(...OUTAGE_MS), durationMs / 2);
      this.#scene.count(`fault: ${name}`);
      running.push(
        strike(slot, outageMs).catch((error) => this.#scene.require(false, `${name}: ${error}`)),
      );
      await sleep(this.#dice.between(0.5, 1.5) * pauseMs);
    }
    await Promise.all(running);
  }

  #faults(): Record<string, (slot: number, outageMs: number) => Promise<void>> {
    const caller = (slot: number) => this.#scene.sidecars[slot]?.name;
    const some = (every: number): Filter => {
      let seen = 0;
      return () => ++seen % every === 0;
    };
    return {
      'kill -9': (slot) =>
        this.#inTurn(slot, async () => {
          const victim = this.#scene.sidecars[slot] as Sidecar;
          await victim.stop('SIGKILL');
          await this.#fill(slot);
          victim.disconnect();
        }),
      SIGTERM: (slot) =>
        this.#inTurn(slot, async () => {
          const victim = this.#scene.sidecars[slot] as Sidecar;
          const impatience = setTimeout(() => victim.signal('SIGKILL'), GRACE_MS);
          const [{ code }] = await Promise.all([victim.stop('SIGTERM'), this.#fill(slot)]);
          clearTimeout(impatience);
          this.#scene.require(code === 0, `${victim.name} did not drain and exit after SIGTERM`);
          victim.disconnect();
        }),
      SIGSTOP: (slot, outageMs) =>
        this.#inTurn(slot, async () => {
          this.#scene.sidecars[slot]?.signal('SIGSTOP');
          await sleep(outageMs);
          this.#scene.sidecars[slot]?.signal('SIGCONT');
        }),
      'store restart': () => this.#inTurn('store', () => this.#store.restart()),
      'stream pause': (_, outageMs) =>
        this.#inTurn('stream', async () => {
          await this.#stream.pause();
          await sleep(outageMs);
          this.#stream.resume();
        }),
      partition: (slot, ms) => this.#inject(ms, { kind: 'partition' }, { caller: caller(slot) }),
      'lost replies': (_, ms) => this.#inject(ms, { kind: 'lose-reply' }, some(5)),
      'late writes': (_, ms) => this.#inject(ms, { kind: 'late' }, some(7)),
      'slow replies': (_, ms) => this.#inject(ms, { kind: 'delay-reply', wait: ms / 2 }, some(20)),
      throttling: (_, ms) => this.#inject(ms, { kind: 'throttle' }, some(3)),
      conflicts: (_, ms) => this.#inject(ms, { kind: 'conflict' }, some(3)),
      'a wild Date header': (slot, ms) =>
        this.#inject(
          ms,
          { kind: 'date', shiftMs: this.#dice.pick([-1, 1]) * 3_600_000 },
          { caller: caller(slot) },
          1,
        ),
    };
  }

  async #inject(durationMs: number, fault: Fault, on: Filter, times?: number): Promise<void> {
    const injection = this.#scene.stack.proxy.inject({ ...fault, on, times });
    await sleep(durationMs);
    await injection.clear();
  }

  #inTurn(process: unknown, strike: () => Promise<void>): Promise<void> {
    const done = (this.#turns.get(process) ?? Promise.resolve()).then(strike);
    this.#turns.set(process, done);
    return done;
  }

  async #fill(slot: number): Promise<void> {
    const args = ['--session-ttl', `${SESSION_TTL_MS}ms`, '--drain', '500ms'];
    const sidecar = await this.#scene.stack.startSidecar({ ...SIDECARS[slot], args });
    this.#scene.sidecars[slot] = sidecar;
    void sidecar.exited.then(({ signal, code, stderr }) =>
      this.#scene.require(
        signal === 'SIGKILL' || code === 0,
        `${sidecar.name} crashed with ${code ?? signal}: ${stderr}`,
      ),
    );
  }
}
