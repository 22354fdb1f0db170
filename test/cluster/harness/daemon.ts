import { execFile, spawn } from 'node:child_process';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

export type Environment = Record<string, string>;

/**
 * All that an outside tool inherits. With its home in a scratch folder it finds no kubeconfig,
 * AWS profile or proxy of the person who runs the tests.
 */
export function sealedEnvironment(home: string): Environment {
  return {
    PATH: `${dirname(process.execPath)}:/usr/local/bin:/usr/bin:/bin`,
    HOME: home,
    TMPDIR: home,
    AWS_EC2_METADATA_DISABLED: 'true',
  };
}

export function startDaemon(command: string, args: string[], env: Environment) {
  // A group of its own, so that stopping it also ends what it started.
  const child = spawn(command, args, { env, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  let output = '';
  const keep = (chunk: unknown) => (output = (output + String(chunk)).slice(-500_000));
  child.stdout.on('data', keep);
  child.stderr.on('data', keep);
  child.on('error', keep);
  let running = true;
  const ended = new Promise<number | null>((resolve) =>
    child.once('close', (code) => {
      running = false;
      process.off('exit', killGroup);
      resolve(code);
    }),
  );
  const signalGroup = (signal: NodeJS.Signals) => {
    try {
      if (running && child.pid) process.kill(-child.pid, signal);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
    }
  };
  const killGroup = () => signalGroup('SIGKILL');
  process.once('exit', killGroup);

  return {
    output: () => output,
    /** Resolves with the exit code. */
    stop(signal: NodeJS.Signals = 'SIGKILL') {
      signalGroup(signal);
      return ended;
    },
    /** Polls until `probe` gives something truthy; fails with the output if the daemon ends. */
    async until<T>(probe: () => Promise<T>, timeoutMs = 120_000): Promise<NonNullable<T>> {
      for (const deadline = Date.now() + timeoutMs; running && Date.now() < deadline;) {
        const result = await probe().catch(() => undefined);
        if (result) return result;
        await sleep(100);
      }
      killGroup();
      throw new Error(`${command} did not become ready:\n${output.slice(-4000)}`);
    },
  };
}

/** Resolves with standard output; rejects with standard error in the message. */
export function runTool(command: string, args: string[], env: Environment, input = '') {
  return new Promise<string>((resolve, reject) => {
    const options = { env, timeout: 180_000, maxBuffer: 64 << 20 };
    const child = execFile(command, args, options, (error, stdout) =>
      error ? reject(error) : resolve(stdout),
    );
    // A tool that exits without reading reports its own failure.
    child.stdin?.on('error', () => {}).end(input);
  });
}
