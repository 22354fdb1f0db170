// A shutdown: holders are served to the end of their work, and those that outlast it are cut off.
import { sleep } from '../../../runtime.ts';
import { overdue } from '../../rules/fate.ts';
import { holdsOf } from '../../rules/state.ts';
import type { Call, LockParts } from '../call.ts';
import { Interruptions } from '../interruption.ts';
import type { AttachedHolds } from './holds.ts';

/** The heartbeat outlasts the drain by this, so that callers hear of a shutdown, not an expiry. */
const DRAIN_MARGIN_MS = 200;

export class Drain {
  readonly #parts: LockParts;
  /** For the calls of holders, which only the end of the drain interrupts. */
  readonly #forHolders: LockParts;
  readonly #holds: AttachedHolds;

  constructor(parts: LockParts, holds: AttachedHolds) {
    this.#parts = parts;
    this.#forHolders = { ...parts, interruptions: new Interruptions() };
    this.#holds = holds;
  }

  /** The parts that serve this call. Throws if a drain has begun and the call is new work. */
  async admit(call: Call): Promise<LockParts> {
    const { interruptions } = this.#parts;
    const draining = interruptions.pending(undefined);
    const holding = call.within ?? call.enclosing ?? (draining && (await this.#holdsAny(call)));
    const parts = holding ? this.#forHolders : this.#parts;
    parts.interruptions.check(call.signal);
    return parts;
  }

  async run(forMs: number): Promise<void> {
    const { shared, ends, acquiring } = this.#holds;
    const { ports, sessions, interruptions } = this.#parts;
    const { clock } = ports.runtime;
    interruptions.shutDown();
    // Callers were already promised the session's deadline, and that stands.
    const until = Math.max(clock.now() + forMs, sessions.current?.deadline ?? 0);
    shared.servedUntil = until;
    sessions.current?.endBy(until + DRAIN_MARGIN_MS);
    while (shared.members.size > 0 && clock.now() < until) {
      await sleep(clock, Math.min(50, until - clock.now()));
    }
    this.#forHolders.interruptions.shutDown();
    const remaining = [...shared.acquisitions.values()];
    for (const acquisition of remaining) void ends.cutOff(acquisition, 'shutdown');
    const abandoned = remaining.map((each) => ends.abandon(each, each.session.storedUntil));
    await Promise.allSettled([...abandoned, ...ends.underWay, ...acquiring.values()]);
  }

  /** Whether the owner has an attached hold here, or any hold on the first key that it asks for. */
  async #holdsAny({ owner, definition, request: { keys } }: Call): Promise<boolean> {
    if (this.#forHolders.interruptions.pending(undefined)) return false;
    const acquisitions = [...this.#holds.shared.acquisitions.values()];
    if (acquisitions.some(({ name }) => name.owner === owner)) return true;
    const { state, facts } = await this.#parts.drivers.look(definition, keys[0] ?? '');
    return holdsOf(state).some(
      (hold) => hold.owner === owner && hold.stage === 'held' && !overdue(hold, facts),
    );
  }
}
