import { ROOT, startNode, whenReady } from './processes.ts';

export interface StoreProcess {
  readonly endpoint: string;
  /** With SIGKILL. */
  close(): Promise<void>;
  /** Kills it, and starts it again on the same port and directory. */
  restart(): Promise<void>;
}

/** The embedded store in a process of its own, where it can be killed. */
export async function startStoreProcess(dataDir: string): Promise<StoreProcess> {
  const start = (port: number) =>
    whenReady(startNode([`${ROOT}test/rig/store-main.ts`, `${port}`, dataDir]));
  let server = await start(0);
  const port = server.ports.store;
  const close = async () => void (await server.stop('SIGKILL'));
  return {
    endpoint: `http://127.0.0.1:${port}`,
    close,
    async restart() {
      await close();
      server = await start(port);
    },
  };
}
