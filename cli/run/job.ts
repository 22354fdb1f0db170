// The command of `tallylock run`, as a process group: a script's children must stop with it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

export interface Job {
  /** The exit code as a shell reports it. After `stop`, it waits for the whole group. */
  readonly exited: Promise<number>;
  /** Sends SIGTERM now, and SIGKILL after the grace period. */
  stop(graceMs: number): void;
}

const FORWARDED = [
  'SIGHUP',
  'SIGINT',
  'SIGQUIT',
  'SIGTERM',
  'SIGUSR1',
  'SIGUSR2',
  'SIGWINCH',
  // It does not stop a group without a terminal, and must not stop us: nobody would mind the hold.
  'SIGTSTP',
] as const;

/** Rejects with the system's error if the command cannot be started. */
export async function startJob(
  [file = '', ...args]: readonly string[],
  env: NodeJS.ProcessEnv,
): Promise<Job> {
  let pid: number | undefined;
  const signalGroup = (signal: NodeJS.Signals | 0): boolean => {
    try {
      return pid !== undefined && process.kill(-pid, signal);
    } catch {
      return false;
    }
  };
  // Both come first, so that there is no moment in which a signal ends us and not the command.
  const forwarders = FORWARDED.map((signal) => [signal, () => signalGroup(signal)] as const);
  for (const [signal, forward] of forwarders) process.on(signal, forward);
  const watchdog = startWatchdog();
  const finish = (): void => {
    watchdog.dismiss();
    for (const [signal, forward] of forwarders) process.off(signal, forward);
  };

  let exit: Promise<number>;
  try {
    const child = spawn(file, args, { env, stdio: 'inherit', detached: true });
    pid = child.pid;
    if (pid !== undefined) watchdog.watch(pid);
    exit = new Promise((resolve) => {
      child.on('exit', (code, signal) =>
        resolve(signal ? 128 + constants.signals[signal] : (code ?? 0)),
      );
    });
    await once(child, 'spawn');
  } catch (error) {
    finish();
    throw error;
  }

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
    exited: exit.then(async (code) => {
      await stopping;
      finish();
      return code;
    }),
  };
}

/**
 * If this process is killed, the sidecar frees the key at once, and the command must not run on.
 * A shell waits on a pipe from us, and kills the group if the pipe closes without a last line.
 */
function startWatchdog(): { watch(pid: number): void; dismiss(): void } {
  const script = 'read group && [ -n "$group" ] && { read _ || kill -s KILL -- "-$group"; }';
  const shell = spawn('/bin/sh', ['-c', script], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  // An image without a shell still runs the command, with the fencing token as its only backstop.
  shell.on('error', () => {}).unref();
  shell.stdin.on('error', () => {});
  return {
    watch: (pid) => shell.stdin.write(`${pid}\n`),
    dismiss: () => shell.stdin.end('\n'),
  };
}
