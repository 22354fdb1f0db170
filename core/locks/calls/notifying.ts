// Telling another sidecar about one of its attached holds. The notification on its heartbeat item
// carries the news; the datagram only brings its next beat forward.
import { retry } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { DriverPool } from '../keys/driver-pool.ts';
import { send } from '../sessions/messages.ts';
import {
  notificationAttribute,
  notificationWrite,
  type Notification,
} from '../sessions/session-item.ts';

/** A datagram can be lost, and a sidecar of 0.1.0 can have the beat that it brings refused. */
const POLLS_PER_DATAGRAM = 4;

/** Leaves the notification, and waits up to `patienceMs` for the session to act on it or to die. */
export async function notifySession(
  { ports, sessionCache }: DriverPool,
  session: string,
  notification: Notification,
  patienceMs: number,
): Promise<'handled' | 'dead' | 'unanswered'> {
  const { runtime, table, peers } = ports;
  const deadline = runtime.clock.now() + patienceMs;
  let left = false;
  for (let polls = 0; ; polls++) {
    if (!left)
      left = (await retry(runtime, () => table.write(notificationWrite(session, notification))))
        .applied;
    const heartbeat = await retry(runtime, () => sessionCache.read(session));
    if (!heartbeat) return 'dead';
    if (left && heartbeat[notificationAttribute(notification)] === undefined) return 'handled';
    if (polls % POLLS_PER_DATAGRAM === 0)
      send(peers, sessionCache.peer(session), { type: 'noted' });
    if (runtime.clock.now() >= deadline) return 'unanswered';
    await sleep(runtime.clock, Math.min(250, 10 * 2 ** polls));
  }
}
