// One step of the protocol, as a pure function: the stored key, the pending operations and the time
// go in, and a write and the answers come out. The answers stand only once the write has applied.
import type { ItemKey } from '../../table.ts';
import { planWrite, type Planned } from '../item/writes.ts';
import { sweep } from '../rules/ending.ts';
import { promote } from '../rules/granting.ts';
import { draftOf, type Facts, type KeyState } from '../rules/state.ts';
import type { Answer, Operation } from './operation.ts';

export function decide(
  key: ItemKey,
  stored: KeyState | undefined,
  pending: readonly { readonly operation: Operation<unknown> }[],
  facts: Facts,
  doubtAt: number | undefined,
): { draft: KeyState; planned: Planned | undefined; answers: Answer[] } {
  const draft = draftOf(stored, facts.now);
  sweep(draft, facts);
  const answers = pending.map(({ operation }): Answer => {
    try {
      return { value: operation.apply(draft, facts) };
    } catch (error) {
      return { error };
    }
  });
  promote(draft, facts);
  return { draft, planned: planWrite(key, stored, draft, facts, doubtAt), answers };
}
