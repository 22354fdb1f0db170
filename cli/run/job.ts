// The command of `tallylock run`, as a process group: a script's children must stop with it.
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { FATAL_SIGNALS, handleSignals } from '../signals.ts';
import { startChild, type Launch } from './child.ts';
import { startWatchdog } from './watchdog.ts';

export interface Ending {
  /** As a shell reports it. */
  readonly code: number;
  /** Whether a Ctrl-C that came to this process ended the command. */
  readonly interrupted: boolean;
}

export interface Job {
  /** After `stop`, it waits for the whole group. */
  readonly ended: Promise<Ending>;
  /** Sends SIGTERM now, and SIGKILL after the grace period. */
  stop(graceMs: number): void;
}

const FORWARDED = [
  ...FATAL_SIGNALS,
  'SIGWINCH',
  // It does not stop a group without a terminal, and must not stop us: nobody would mind the hold.
  'SIGTSTP',
] as const;

/**
 * Rejects with the system's error if the command cannot be started. From here on, signals go to
 * the command, and none keeps this process from releasing its hold.
 */
export async function startJob(launch: Launch): Promise<Job> {
  const received = new Set<NodeJS.Signals>();
  handleSignals(FORWARDED, (signal) => received.add(signal));
  const watchdog = startWatchdog();
  const env = { ...launch.env, ...watchdog.mark };
  const child = await startChild({ ...launch, env }).catch((error: unknown) => {
    watchdog.dismiss();
    throw error;
  });
  watchdog.watch(child.pid);

  let over = false;
  const signalGroup = (signal: NodeJS.Signals | 0): boolean => {
    try {
      return !over && process.kill(-child.pid, signal);
    } catch {
      return false;
    }
  };
  for (const signal of received) signalGroup(signal);
  handleSignals(FORWARDED, (signal) => {
    received.add(signal);
    signalGroup(signal);
  });

  let stopping: Promise<void> | undefined;
  const endGroup = async (graceMs: number): Promise<void> => {
    const killAt = performance.now() + graceMs;
    signalGroup('SIGTERM');
    while (performance.now() < killAt) {
      if (!signalGroup(0)) return;
      await sleep(Math.max(0, Math.min(20, killAt - performance.now())));
    }
    signalGroup('SIGKILL');
  };
  return {
    stop: (graceMs) => void (stopping ??= endGroup(graceMs)),
    ended: child.ended.then(async ({ code, signal }) => {
      await stopping;
      over = true;
      watchdog.dismiss();
      return { code, interrupted: signal === constants.signals.SIGINT && received.has('SIGINT') };
    }),
  };
}
