// What a signal does to the `tallylock` process. Process 1 of a container ignores a signal that has
// no handler, and Node opens its debugger on SIGUSR1, so nothing is left to the defaults.
import { constants } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';

/** Ask a server to stop. */
export const STOP_SIGNALS = ['SIGTERM', 'SIGINT'] as const;

/** Those that people and supervisors send, and that end a process by default. */
export const FATAL_SIGNALS = [
  ...STOP_SIGNALS,
  'SIGHUP',
  'SIGQUIT',
  'SIGUSR1',
  'SIGUSR2',
  'SIGALRM',
] as const;

/** One Ctrl-C can arrive twice: from the terminal, and forwarded by npm. */
const ECHO_MS = 1000;

type Handler = (signal: NodeJS.Signals) => void;

const handlers = new Map<NodeJS.Signals, Handler>();

/** Takes the place of the earlier handler, with no moment between the two. */
export function handleSignals(signals: readonly NodeJS.Signals[], handler: Handler): void {
  for (const signal of signals) {
    if (!handlers.has(signal)) process.on(signal, () => handlers.get(signal)?.(signal));
    handlers.set(signal, handler);
  }
}

/** Ends this process by the signal itself, which is what makes a shell leave its loop. */
export function dieOf(signal: NodeJS.Signals): never {
  process.removeAllListeners(signal);
  process.kill(process.pid, signal);
  // Process 1 is still here.
  process.exit(128 + constants.signals[signal]);
}

/** Loading modules blocks the event loop. After this, a signal that came meanwhile has been handled. */
export async function handlePendingSignals(): Promise<void> {
  // Signals are read between the two.
  await nextTurn();
  await nextTurn();
}

/** Resolves on the next SIGTERM or SIGINT. A later Ctrl-C ends the process on the spot. */
export function stopRequested(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    let firstAt: number | undefined;
    handleSignals(STOP_SIGNALS, (signal) => {
      firstAt ??= performance.now();
      if (signal === 'SIGINT' && performance.now() - firstAt > ECHO_MS) {
        process.exit(128 + constants.signals.SIGINT);
      }
      resolve(signal);
    });
  });
}
