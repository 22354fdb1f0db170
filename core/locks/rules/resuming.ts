// An attached hold ends with its connection, also when that breaks before the grant has arrived.
// The caller's repeat of the request is then granted past the pause that this end began.
import { takeBackPauses } from './ending.ts';
import { memberEnd } from './fate.ts';
import { grantAgain } from './granting.ts';
import { formerEnd, requestOf, type Claim, type Facts, type KeyState, type Loss } from './state.ts';

export interface Interrupted {
  readonly id: string;
  readonly loss: Loss;
}

/** An earlier grant of this request that was cut off, after which nobody else was granted. */
export function interrupted(
  state: KeyState,
  { id, by, ttlMs }: Pick<Claim, 'id' | 'by' | 'ttlMs'>,
): Interrupted | undefined {
  if (ttlMs !== undefined) return undefined;
  const request = requestOf(id);
  for (const [name, loss] of state.tombstones) {
    // A hold that its caller tried to release had reached that caller.
    if (loss.fate !== 'expired' || !loss.cut || loss.returned || loss.by === by) continue;
    if (name.length === id.length && name.startsWith(request)) return { id: name, loss };
  }
  return undefined;
}

/** The key stays marked unclean, since only the caller knows that the work never began. */
export function resume(draft: KeyState, facts: Facts, waiter: Claim, earlier: Interrupted): void {
  const { id, loss } = earlier;
  draft.tombstones.delete(id);
  if (loss.mode === 'exclusive' && waiter.capacity === 1) takeBackPauses(draft, id, loss);
  else if (draft.expiredAt === loss.at) {
    const others = [...draft.tombstones.values()].filter(({ fate }) => fate === 'expired');
    draft.expiredAt = Math.max(0, ...others.map(({ at }) => at));
  }
  const hold = grantAgain(draft, facts, waiter);
  if (hold?.number === loss.token && id === waiter.id) return;
  draft.tombstones.set(formerEnd(id, loss.token), { ...loss, fate: 'lost' });
}

/** A nested hold that was cut off and asks again under its old token is that hold once more. */
export function forgetInterruption(draft: KeyState, { id, number: token }: Claim): void {
  draft.tombstones.delete(memberEnd({ id, member: id, token }));
}
