// One step of the protocol, as a pure function: the stored key, the pending operations and the time
// go in, and a write and the answers come out. The answers stand only once the write has applied.
import type { ItemKey, Write } from '../../table.ts';
import { planOwnWrite } from '../item/own-writes.ts';
import { planWrite, type Planned } from '../item/writes.ts';
import { sweep } from '../rules/ending.ts';
import { promote } from '../rules/granting.ts';
import { draftOf, type Facts, type KeyState } from '../rules/state.ts';
import type { Answer, Operation } from './operation.ts';

/** Each takes two conditions and three changes, of the 4 KB of an expression. */
const OWN_CLAIMS_PER_WRITE = 16;

type Operations = readonly { readonly operation: Operation<unknown> }[];

/** A step that names no revision. `answers` are those of `batch`. */
interface Detour<P> {
  readonly write: Write | undefined;
  readonly batch: P[];
  readonly answers: Answer[];
}

export function decide(
  key: ItemKey,
  stored: KeyState | undefined,
  pending: Operations,
  facts: Facts,
  doubtAt: number | undefined,
): { draft: KeyState; planned: Planned | undefined; answers: Answer[] } {
  const draft = draftOf(stored, facts.now);
  sweep(draft, facts);
  const answers = applyAll(draft, pending, facts);
  promote(draft, facts);
  return { draft, planned: planWrite(key, stored, draft, facts, doubtAt), answers };
}

/** The same for those operations that change only their own claims. Nobody is swept or granted. */
export function decideAlone<P extends Operations[number]>(
  key: ItemKey,
  stored: KeyState,
  pending: readonly P[],
  facts: Facts,
): Detour<P> {
  const plan = (batch: P[]): Detour<P> => {
    const draft = draftOf(stored, facts.now);
    const answers = applyAll(draft, batch, facts);
    return { batch, write: planOwnWrite(key, stored, draft, facts), answers };
  };
  const own = pending.filter((each) => each.operation.own && plan([each]).write);
  return plan(own.slice(0, OWN_CLAIMS_PER_WRITE));
}

/** Puts new claims in line without granting them. These answers need no write. */
export function decideToJoin<P extends Operations[number]>(
  key: ItemKey,
  stored: KeyState,
  pending: readonly P[],
  facts: Facts,
  races: number,
): Detour<P> {
  const draft = draftOf(stored, facts.now);
  const steps = pending.map(({ operation }) => operation.detour?.(draft, facts, races));
  const planned = planWrite(key, stored, draft, facts, undefined);
  return {
    write: planned?.joinOnly ? planned.write : undefined,
    batch: pending.filter((_, at) => steps[at]),
    answers: steps.filter((step) => step !== undefined),
  };
}

function applyAll(draft: KeyState, pending: Operations, facts: Facts): Answer[] {
  return pending.map(({ operation }): Answer => {
    try {
      return { value: operation.apply(draft, facts) };
    } catch (error) {
      return { error };
    }
  });
}
