// Starts a process and learns how it ended.
//
// Node reports a child that a real-time signal killed as one that exited with 0. Linux tells the
// truth in /proc, but only until the child is reaped, which Node does at once. So a thread starts
// the child, and reaps it only when the main thread has looked.
import { spawn } from 'node:child_process';
import { on } from 'node:events';
import { readFileSync, readlinkSync } from 'node:fs';
import { constants } from 'node:os';
import { parentPort, Worker, workerData } from 'node:worker_threads';

export interface Launch {
  readonly argv: readonly string[];
  readonly env: NodeJS.ProcessEnv;
  /** Passed on under the same numbers, beside the standard three. */
  readonly descriptors: readonly number[];
}

export interface Child {
  /** It leads a session and a process group of its own. */
  readonly pid: number;
  /** The exit code, or the number of the signal that ended it. */
  readonly ended: Promise<{ code: number; signal?: number }>;
}

interface Task extends Launch {
  /** Its one element is 0 until the thread may reap. */
  readonly mayReap: Int32Array;
}

interface Report {
  readonly pid?: number;
  readonly error?: { code?: string; message: string };
  readonly code?: number | null;
  readonly signal?: NodeJS.Signals | null;
}

/** Rejects with the system's error if the command cannot be started. */
export async function startChild(launch: Launch): Promise<Child> {
  const task: Task = { ...launch, mayReap: new Int32Array(new SharedArrayBuffer(4)) };
  const thread = new Worker(new URL(import.meta.url), {
    workerData: { task },
    execArgv: [],
    env: {},
  });
  const reports = on(thread, 'message');
  const next = async (): Promise<Report> => ((await reports.next()).value as [Report])[0];
  const { pid, error } = await next();
  if (pid === undefined) throw Object.assign(new Error(), error);

  const wait = async (): Child['ended'] => {
    const status = await statusAtDeath(pid);
    Atomics.store(task.mayReap, 0, 1);
    Atomics.notify(task.mayReap, 0);
    const { code, signal } = await next();
    const number = signal ? constants.signals[signal] : code ? 0 : status & 0x7f;
    return number ? { code: 128 + number, signal: number } : { code: code ?? 0 };
  };
  return { pid, ended: wait() };
}

/** The wait status, or 0 where /proc does not tell it. */
function statusAtDeath(pid: number): Promise<number> {
  return new Promise((resolve) => {
    const look = (): void => {
      const status = zombieStatus(pid);
      if (status === undefined) return;
      process.off('SIGCHLD', look);
      resolve(status);
    };
    process.on('SIGCHLD', look);
    look();
  });
}

/** Nothing while the process lives. */
function zombieStatus(pid: number): number | undefined {
  try {
    // The /proc of another PID namespace has other processes under these numbers.
    if (readlinkSync('/proc/self') !== String(process.pid)) return 0;
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    // The state is field 3 of proc_pid_stat(5), and the status field 52.
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return fields[0] === 'Z' ? Number(fields[49] ?? 0) : undefined;
  } catch {
    return 0;
  }
}

function runThread({ argv: [file = '', ...args], env, descriptors, mayReap }: Task): void {
  const report = (message: Report): void => parentPort?.postMessage(message);
  const fail = ({ code, message }: NodeJS.ErrnoException): void =>
    report({ error: { code, message } });
  const stdio = Array.from({ length: Math.max(2, ...descriptors) + 1 }, (_, fd) =>
    fd <= 2 || descriptors.includes(fd) ? fd : 'ignore',
  );
  try {
    const child = spawn(file, args, { env, stdio, detached: true });
    child.on('error', fail).on('exit', (code, signal) => report({ code, signal }));
    if (child.pid === undefined) return;
    report({ pid: child.pid });
    Atomics.wait(mayReap, 0, 0);
  } catch (error) {
    fail(error as Error);
  }
}

const { task } = (workerData ?? {}) as { task?: Task };
if (task) runThread(task);
