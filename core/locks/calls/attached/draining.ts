// Serves the attached holds through a shutdown, and cuts off those that outlast it.
import { sleep } from '../../../runtime.ts';
import type { LockParts } from '../call.ts';
import type { AttachedHolds } from './holds.ts';

/** The heartbeat outlasts the drain by this, so that callers hear of a shutdown, not an expiry. */
const DRAIN_MARGIN_MS = 200;

export async function drain(parts: LockParts, holds: AttachedHolds, forMs: number): Promise<void> {
  const { shared, ends, acquiring } = holds;
  const { clock } = parts.ports.runtime;
  const session = parts.sessions.current;
  // Callers were already promised the session's deadline, and that stands.
  const until = (shared.servedUntil = Math.max(clock.now() + forMs, session?.deadline ?? 0));
  session?.endBy(until + DRAIN_MARGIN_MS);
  while (shared.members.size > 0 && clock.now() < until) {
    await sleep(clock, Math.min(50, until - clock.now()));
  }
  const remaining = [...shared.acquisitions.values()];
  for (const acquisition of remaining) {
    if (acquisition.members.size > 1) ends.cutOffTogether.add(acquisition.name.id);
    void ends.cutOff(acquisition, 'shutdown');
  }
  const abandoned = remaining.map((each) => ends.abandon(each, each.session.storedUntil));
  await Promise.allSettled([...abandoned, ...ends.underWay, ...acquiring.values()]);
}
