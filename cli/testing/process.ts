// The store and the sidecar run in a process of their own, out of reach of a test's fake timers,
// module mocks and environment.
import { fork, type ChildProcess } from 'node:child_process';
import { extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Outcome, Ports, Settings } from './messages.ts';

export class ServerProcess {
  readonly #settings: Settings;
  readonly #child: ChildProcess;
  /** Why it ended. */
  readonly #ended: Promise<string>;
  #queue: Promise<unknown> = Promise.resolve();
  #stopped = false;

  constructor(settings: Settings) {
    this.#settings = settings;
    const script = new URL(`server${extname(import.meta.url)}`, import.meta.url);
    this.#child = fork(fileURLToPath(script), {
      execArgv: [],
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    });
    this.#ended = new Promise((resolve) => {
      this.#child.on('error', (error) => resolve(error.message));
      this.#child.on('exit', (code, signal) => resolve(`it ended with ${signal ?? code}`));
    });
  }

  /** Starts an empty store and a sidecar, behind the same ports as before. */
  restart(): Promise<Ports> {
    const ports = this.#queue.then(() => this.#restart());
    this.#queue = ports.catch(() => {});
    return ports;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#keepAlive(true);
    this.#child.kill('SIGKILL');
    await this.#ended;
  }

  async #restart(): Promise<Ports> {
    this.#keepAlive(true);
    const outcome = await new Promise<Outcome>((resolve) => {
      this.#child.once('message', (message) => resolve(message as Outcome));
      // A send that fails means that the process is ending, which is told below.
      this.#child.send(this.#settings, () => {});
      void this.#ended.then((error) => resolve({ error }));
    });
    if (this.#stopped) throw new Error('this Tallylock has been stopped');
    this.#keepAlive(false);
    if ('error' in outcome) throw new Error(`Tallylock did not start: ${outcome.error}`);
    return outcome.ports;
  }

  /** Tests that forget to stop it still come to an end. */
  #keepAlive(wanted: boolean): void {
    for (const handle of [this.#child, this.#child.channel]) {
      if (wanted) handle?.ref();
      else handle?.unref();
    }
  }
}
