// An app is a process that makes the calls, so that its work never delays the proxy's timers.
import { fork } from 'node:child_process';
import { once } from 'node:events';

import { usageOf, type Usage } from '../usage.ts';
import type { Jobs } from './main.ts';

export interface App extends Usage {
  /** One job at a time. */
  run<Name extends keyof Jobs>(
    name: Name,
    options: Parameters<Jobs[Name]>[0],
  ): Promise<Awaited<ReturnType<Jobs[Name]>>>;
  stop(): Promise<unknown>;
}

export function startApp(): App {
  const child = fork(new URL('main.ts', import.meta.url));
  const exited = once(child, 'exit');
  const listening = once(child, 'message');
  return {
    ...usageOf(child.pid),
    async run(name, options) {
      await Promise.race([listening, exited]);
      child.send({ name, options });
      const reply = await Promise.race([once(child, 'message'), exited.then(() => undefined)]);
      if (!reply) throw new Error(`the app ended during its job "${name}"`);
      return reply[0].result;
    },
    stop() {
      child.kill('SIGKILL');
      return exited;
    },
  };
}
