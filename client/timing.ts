// Timers that allow for an event loop that was blocked, with news waiting in its sockets.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

/** A closed socket takes several turns of the event loop to reach its gRPC calls. */
const READING_TURNS = 5;

/** A timer that is this late was held up, and so perhaps was the call that it watches. */
const LATE_MS = 50;
const GRACE_MS = 5_000;

/** Resolves once what has already arrived from the sidecar has been read. */
export async function newsRead(): Promise<void> {
  for (let turn = 0; turn < READING_TURNS; turn++) await nextTurn();
}

/** Calls `giveUp` after `ms`, or a while later if this process was held up. Returns its undoing. */
export function startTimeout(ms: number, giveUp: () => void): () => void {
  const dueAt = performance.now() + ms;
  let timer = setTimeout(() => {
    if (performance.now() - dueAt < LATE_MS) giveUp();
    else timer = setTimeout(giveUp, GRACE_MS);
  }, ms);
  return () => clearTimeout(timer);
}

/** Sleeps for up to `ms`, with jitter. An abort ends it early, and is the caller's to notice. */
export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  await sleep(ms * (0.5 + Math.random() / 2), undefined, { signal }).catch(() => {});
}
