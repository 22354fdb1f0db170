// The `tallylock` command, and other programs, as real child processes.
import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { fileURLToPath } from 'node:url';

import { eventually } from './eventually.ts';

export const ROOT = fileURLToPath(new URL('../../', import.meta.url));
export const CLI = `${ROOT}cli/main.ts`;

export interface ProcessOptions {
  /** Added to this process's environment; `undefined` removes a variable. */
  readonly env?: Record<string, string | undefined>;
  readonly cwd?: string;
}

export interface NodeOptions extends ProcessOptions {
  /** Shifts the wall clock of the process. */
  readonly clockShiftMs?: number;
  /** Loses every datagram to or from the process. */
  readonly loseDatagrams?: boolean;
  readonly nodeArgs?: readonly string[];
}

export interface Exit {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
  readonly stdout: string;
  readonly stderr: string;
}

export interface Running {
  readonly child: ChildProcessWithoutNullStreams;
  /** The output so far. */
  readonly stdout: string;
  readonly stderr: string;
  readonly exited: Promise<Exit>;
  /** The JSON lines of standard output so far. */
  logs(): Record<string, unknown>[];
  signal(signal: NodeJS.Signals): void;
  /** Signals the process, frozen or not, and waits for it to end. The default is SIGTERM. */
  stop(signal?: NodeJS.Signals): Promise<Exit>;
}

export interface Server extends Running {
  readonly ports: Record<'grpc' | 'http' | 'admin' | 'peer' | 'store', number>;
}

export function startProcess(
  command: string,
  args: readonly string[],
  { env, cwd }: ProcessOptions = {},
): Running {
  const child = spawn(command, args, { cwd, env: { ...process.env, ...env } });
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  child.on('error', (error) => (output.stderr += error.message));
  const exited = new Promise<Exit>((resolve) => {
    child.on('close', (code, signal) =>
      resolve({ code, signal, stdout: output.stdout, stderr: output.stderr }),
    );
  });
  return Object.assign(output, {
    child,
    exited,
    logs: () => (output.stdout.match(/^\{.*\}(?=\n)/gm) ?? []).map((line) => JSON.parse(line)),
    signal: (signal: NodeJS.Signals) => void child.kill(signal),
    stop(signal: NodeJS.Signals = 'SIGTERM') {
      child.kill(signal);
      child.kill('SIGCONT');
      return exited;
    },
  });
}

/** `args` begin with the script. */
export function startNode(args: readonly string[], options: NodeOptions = {}): Running {
  const { clockShiftMs, loseDatagrams, nodeArgs = [] } = options;
  const preloads = [
    'end-with-parent.ts',
    ...(clockShiftMs ? [`shift-clock.ts?ms=${clockShiftMs}`] : []),
    ...(loseDatagrams ? ['lose-datagrams.ts'] : []),
  ].map((module) => `--import=${new URL(`preload/${module}`, import.meta.url)}`);
  // Compiling is most of the time that a process takes to start.
  const env = { NODE_COMPILE_CACHE: `${ROOT}node_modules/.cache/node`, ...options.env };
  return startProcess(process.execPath, [...preloads, ...nodeArgs, ...args], { ...options, env });
}

export function startCli(args: readonly string[], options?: NodeOptions): Running {
  return startNode([CLI, ...args], options);
}

/** Runs `tallylock` to its end. A failure is a result, not an exception. */
export function runCli(
  args: readonly string[],
  options: NodeOptions & { readonly input?: string | Buffer } = {},
): Promise<Exit> {
  const running = startCli(args, options);
  // A command may end without reading its input.
  running.child.stdin.on('error', () => {}).end(options.input);
  return running.exited;
}

const FREE_PORTS = Object.fromEntries(
  ['GRPC', 'HTTP', 'ADMIN', 'PEER', 'STORE'].map((name) => [`TALLYLOCK_${name}_PORT`, '0']),
);

/** Starts a `tallylock` server, on free ports unless `args` name others, and waits until it is ready. */
export function startServer(args: readonly string[], options: NodeOptions = {}): Promise<Server> {
  return whenReady(startCli(args, { ...options, env: { ...FREE_PORTS, ...options.env } }));
}

export async function whenReady(running: Running): Promise<Server> {
  const readyLine = () => running.logs().find(({ msg }) => msg === 'ready');
  let ended = false;
  void running.exited.then(() => (ended = true));
  await eventually(() => ended || readyLine() !== undefined, { timeoutMs: 50_000 }).catch(() => {});
  const ready = readyLine();
  if (ready) return Object.assign(running, { ports: ready.ports as Server['ports'] });
  const { code, stdout, stderr } = await running.stop('SIGKILL');
  throw new Error(`the server never became ready (exit code ${code}):\n${stdout}${stderr}`);
}
