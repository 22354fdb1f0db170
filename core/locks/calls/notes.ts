// Telling another sidecar about one of its attached holds. The note on its heartbeat carries the
// news; the datagram only brings its next beat forward.
import { retry } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { Desks } from '../keys/desks.ts';
import { send } from '../sessions/messages.ts';
import { noteAttribute, noteWrite, type Note } from '../sessions/session-item.ts';

/** Leaves the note, and waits up to `patienceMs` for the session to act on it or to die. */
export async function deliverNote(
  { ports, roster }: Desks,
  session: string,
  note: Note,
  patienceMs: number,
): Promise<'handled' | 'dead' | 'unanswered'> {
  const { runtime, table, peers } = ports;
  const deadline = runtime.clock.now() + patienceMs;
  let left = false;
  for (let delayMs = 10; ; delayMs = Math.min(250, 2 * delayMs)) {
    if (!left) left = (await retry(runtime, () => table.write(noteWrite(session, note)))).applied;
    const heartbeat = await retry(runtime, () => roster.read(session));
    if (!heartbeat) return 'dead';
    if (left && heartbeat[noteAttribute(note)] === undefined) return 'handled';
    if (delayMs === 10) send(peers, roster.peer(session), { type: 'noted' });
    if (runtime.clock.now() >= deadline) return 'unanswered';
    await sleep(runtime.clock, delayMs);
  }
}
