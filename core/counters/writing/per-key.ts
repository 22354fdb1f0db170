// State that a process keeps for a key only while calls on that key are in flight.
import { joinKey } from '../../format.ts';
import type { Clock } from '../../runtime.ts';
import type { CounterKey } from '../api.ts';

/** Callers who were all answered by one batch are about to call again. */
const LINGER_MS = 250;

export class PerKey<State extends { readonly busy: boolean }> {
  readonly #clock: Clock;
  readonly #create: (of: CounterKey) => State;
  readonly #slots = new Map<string, { state: State; users: number; keep?: () => void }>();

  constructor(clock: Clock, create: (of: CounterKey) => State) {
    this.#clock = clock;
    this.#create = create;
  }

  async use<T>({ counter, key }: CounterKey, call: (state: State) => Promise<T>): Promise<T> {
    const name = joinKey(counter, key);
    const slot = this.#slots.get(name) ?? { state: this.#create({ counter, key }), users: 0 };
    this.#slots.set(name, slot);
    slot.keep?.();
    slot.keep = undefined;
    slot.users++;
    try {
      return await call(slot.state);
    } finally {
      if (--slot.users === 0) {
        const drop = (): void => void this.#slots.delete(name);
        if (slot.state.busy) slot.keep = this.#clock.after(LINGER_MS, drop);
        else drop();
      }
    }
  }
}
