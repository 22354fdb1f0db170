// A key's state in the words of the API.
import type { Grant, Holder, KeyView, Unclean } from '../api.ts';
import { closedForMs } from './closing.ts';
import { isIntent, ownership } from './conflicts.ts';
import { lapsed } from './ending.ts';
import { overdue } from './fate.ts';
import { reentered } from './granting.ts';
import { inOrder } from './queue.ts';
import {
  endOf,
  holdsOf,
  requestOf,
  waitersOf,
  type Claim,
  type KeyState,
  type Facts,
} from './state.ts';

export function grantOf(key: string, state: KeyState, hold: Claim): Grant {
  const { unclean } = state;
  // A claim that stood beside an exclusive hold is its owner's, and can have its token.
  const warned = unclean && (unclean.exclusive || hold.number > unclean.afterToken);
  return {
    key,
    token: hold.number,
    depth: depthOf([hold, ...reentered(holdsOf(state), hold)]),
    mode: hold.mode === 'shared' ? 'shared' : 'exclusive',
    version: state.version,
    value: state.value,
    unclean: warned ? uncleanOf(state) : undefined,
  };
}

/** A request that was repeated at another sidecar counts once. */
function depthOf(holds: readonly Claim[], localDepth: (claim: Claim) => number = () => 1): number {
  const requests = new Set(holds.map(({ id }) => requestOf(id)));
  return holds.reduce((depth, hold) => depth + localDepth(hold) - 1, requests.size);
}

function uncleanOf({ unclean }: KeyState): Unclean | undefined {
  return unclean && { reason: unclean.reason, owner: unclean.owner, token: unclean.token };
}

function podOf(claim: Claim, facts: Facts): string {
  return claim.session === undefined ? (claim.pod ?? '') : facts.session(claim.session).pod;
}

/** `localDepth` counts the nested holds that share a stored claim in this sidecar. */
export function holdersOf(
  state: KeyState,
  facts: Facts,
  localDepth: (claim: Claim) => number = () => 1,
): Holder[] {
  const groups = new Map<string, [Claim, ...Claim[]]>();
  for (const hold of holdsOf(state).sort((a, b) => a.number - b.number)) {
    const name = `${isIntent(hold)} ${overdue(hold, facts)} ${ownership(hold)}`;
    groups.set(name, [hold, ...(groups.get(name) ?? [])]);
  }
  return [...groups.values()].map((holds) => {
    const [newest] = holds;
    const most = (of: (hold: Claim) => number): number => Math.max(0, ...holds.map(of));
    return {
      owner: newest.owner,
      token: newest.number,
      mode: (holds.find(({ mode }) => mode.endsWith('exclusive')) ?? newest).mode,
      depth: depthOf(holds, localDepth),
      permits: most((hold) => hold.permits),
      group: newest.group,
      pods: [...new Set(holds.map((hold) => podOf(hold, facts)))].filter((pod) => pod !== ''),
      attached: holds.some((hold) => hold.session !== undefined),
      ageMs: most((hold) => facts.now.latest - hold.since),
      validForMs: most((hold) => endOf(hold, facts) - facts.now.latest),
      expired: overdue(newest, facts),
    };
  });
}

export function viewOf(
  key: string,
  state: KeyState,
  facts: Facts,
  localDepth?: (claim: Claim) => number,
  behind: readonly Claim[] = [],
): KeyView {
  const alive = [...waitersOf(state), ...behind].filter((waiter) => !lapsed(waiter, facts));
  return {
    lock: facts.definition.name,
    key,
    holders: holdersOf(state, facts, localDepth),
    waiters: inOrder(holdsOf(state), alive).map((waiter) => ({
      owner: waiter.owner,
      mode: waiter.mode,
      permits: waiter.permits,
      group: waiter.group,
      priority: waiter.priority ?? 0,
      pod: podOf(waiter, facts),
      ageMs: Math.max(0, facts.now.latest - waiter.since) + (waiter.waitedMs ?? 0),
    })),
    version: state.version,
    value: state.value,
    unclean: uncleanOf(state),
    closedForMs: closedForMs(state, facts),
  };
}
