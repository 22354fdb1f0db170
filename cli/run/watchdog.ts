// If `tallylock run` is killed, the sidecar frees the key at once, and the command must not run on.
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';

export interface Watchdog {
  /** For the command's environment. */
  readonly mark: { readonly TALLYLOCK_RUN_ID: string };
  watch(group: number): void;
  dismiss(): void;
}

/**
 * Waits on a pipe from us, and kills the command's group if the pipe closes without a last line.
 *
 * A command runs before Node tells its process id. If the pipe closes in between, the command is
 * found by its mark: twice, since a process shows no variables in the middle of an exec, and not in
 * the /proc of another PID namespace, whose numbers mean other processes. With -F, BusyBox's grep
 * would look at the first variable only.
 */
const SCRIPT = `
kill_marked() {
  for file in $(grep -l "$1" /proc/[0-9]*/environ); do
    pid=\${file#/proc/}
    kill -s KILL -- "-\${pid%/*}"
  done
}
if read group; then
  [ -z "$group" ] || read _ || kill -s KILL -- "-$group"
elif [ /proc/self -ef /proc/$$ ]; then
  kill_marked "$1"; sleep 1; kill_marked "$1"
fi`;

export function startWatchdog(): Watchdog {
  const id = randomUUID();
  const shell = spawn('/bin/sh', ['-c', SCRIPT, 'tallylock-watchdog', `TALLYLOCK_RUN_ID=${id}`], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
    // In a nested run, it must not carry the outer one's mark.
    env: {},
  });
  // An image without a shell still runs the command, with the fencing token as its only backstop.
  shell.on('error', () => {}).unref();
  shell.stdin.on('error', () => {});
  return {
    mark: { TALLYLOCK_RUN_ID: id },
    watch: (group) => shell.stdin.write(`${group}\n`),
    dismiss: () => shell.stdin.end('\n'),
  };
}
