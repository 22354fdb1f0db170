// Finds deadlocks in a set of keys. A cycle alone proves nothing on a semaphore, where any holder
// may make room, so everything that can still proceed is taken away first.
import type { CycleStep } from '../api.ts';
import { obstacle, rivals } from './conflicts.ts';
import { inOrder, serve } from './queue.ts';
import { requestOf, type Claim } from './state.ts';

export interface KeyClaims {
  readonly lock: string;
  readonly key: string;
  readonly holds: readonly Claim[];
  readonly waiters: readonly Claim[];
}

interface Edge {
  readonly step: CycleStep;
  readonly waiter: Claim;
}

export interface Deadlock {
  readonly victim: Claim;
  /** Starts with the victim's wait. */
  readonly cycle: readonly CycleStep[];
}

/** One victim for each knot of owners: its youngest waiter, on whom all sidecars agree. */
export function findDeadlocks(keys: readonly KeyClaims[]): Deadlock[] {
  const edges = stuck(withoutLeftovers(keys)).flatMap(edgesOf).sort(youngestFirst);
  const outgoing = new Map<string, Edge[]>();
  for (const edge of edges) {
    outgoing.set(edge.step.owner, [...(outgoing.get(edge.step.owner) ?? []), edge]);
  }
  const reach = new Map<string, Map<string, Edge | undefined>>();
  const reachedFrom = (owner: string): Map<string, Edge | undefined> => {
    const found = reach.get(owner) ?? explore(outgoing, owner);
    reach.set(owner, found);
    return found;
  };

  const deadlocks: Deadlock[] = [];
  const settled = new Set<string>();
  for (const { step, waiter } of edges) {
    const back = reachedFrom(step.blockedBy);
    if (settled.has(step.owner) || !back.has(step.owner)) continue;
    const rest: CycleStep[] = [];
    for (let edge = back.get(step.owner); edge; edge = back.get(edge.step.owner)) {
      rest.unshift(edge.step);
    }
    deadlocks.push({ victim: waiter, cycle: [step, ...rest] });
    for (const owner of back.keys()) if (reachedFrom(owner).has(step.owner)) settled.add(owner);
  }
  return deadlocks;
}

/** Whether each waiter would fit beside these holds, so that they keep none of them stuck. */
export function allFit(holds: readonly Claim[], waiters: readonly Claim[]): boolean {
  const kindOf = ({ mode, permits, capacity, group, groupCapacity }: Claim): string =>
    [mode, permits, capacity, group, groupCapacity].join(' ');
  const kinds = new Map(waiters.map((waiter) => [kindOf(waiter), waiter]));
  return [...kinds.values()].every((waiter) => !obstacle(holds, { ...waiter, solo: true }));
}

/**
 * A batch that starts over can leave claims on its later keys to a repeat of its call, here
 * or at another sidecar. They end by themselves, whatever becomes of its wait for an earlier key.
 */
function withoutLeftovers(keys: readonly KeyClaims[]): KeyClaims[] {
  const waitsAt = new Map(
    keys.flatMap(({ key, waiters }) => waiters.map(({ id }) => [requestOf(id), key])),
  );
  return keys.map((keyClaims) => ({
    ...keyClaims,
    holds: keyClaims.holds.filter(
      ({ id }) => (waitsAt.get(requestOf(id)) ?? keyClaims.key) >= keyClaims.key,
    ),
  }));
}

/** What remains when every owner that waits for nothing lets go, again and again. */
function stuck(keys: readonly KeyClaims[]): KeyClaims[] {
  // Branches of one trace that take turns on a key which cannot be re-entered are not stuck.
  let rest = keys.map((keyClaims) => ({
    ...keyClaims,
    waiters: keyClaims.waiters.filter(
      (waiter) => !rivals(keyClaims.holds, waiter).some((hold) => hold.owner === waiter.owner),
    ),
  }));
  for (let before = Infinity; ;) {
    const waiters = rest.flatMap((keyClaims) => keyClaims.waiters);
    if (waiters.length === before) return rest;
    before = waiters.length;
    const waiting = new Set(waiters.map(({ owner }) => owner));
    rest = rest.map((keyClaims) => {
      const holds = keyClaims.holds.filter(({ owner }) => waiting.has(owner));
      return { ...keyClaims, holds, waiters: unserved(holds, keyClaims.waiters) };
    });
  }
}

/** A waiter that is served is taken to finish. If it does not, a later search sees its hold. */
function unserved(holds: readonly Claim[], waiters: readonly Claim[]): Claim[] {
  if (holds.length === 0) return [];
  const line = new Set(inOrder(holds, waiters));
  serve(holds, [...line], (waiter) => {
    line.delete(waiter);
    return waiter;
  });
  return [...line];
}

/** A waiter that only stands behind others is blocked by whatever blocks them. */
function edgesOf({ lock, key, holds, waiters }: KeyClaims): Edge[] {
  return waiters.flatMap((waiter) => {
    const direct = rivals(holds, waiter);
    const owners = new Set((direct.length > 0 ? direct : holds).map(({ owner }) => owner));
    owners.delete(waiter.owner);
    return [...owners].map((blockedBy) => ({
      step: { owner: waiter.owner, lock, key, blockedBy },
      waiter,
    }));
  });
}

function youngestFirst({ waiter: a }: Edge, { waiter: b }: Edge): number {
  return b.since - a.since || Number(a.id < b.id) - Number(a.id > b.id);
}

/** Each owner that can be reached, with the edge that first led to it. */
function explore(outgoing: Map<string, Edge[]>, start: string): Map<string, Edge | undefined> {
  const reached = new Map<string, Edge | undefined>([[start, undefined]]);
  for (const owner of reached.keys()) {
    for (const edge of outgoing.get(owner) ?? []) {
      if (!reached.has(edge.step.blockedBy)) reached.set(edge.step.blockedBy, edge);
    }
  }
  return reached;
}
