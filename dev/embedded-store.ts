// A DynamoDB for one machine, reached through the AWS SDK like the real one.
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';

import { Database } from './database.ts';
import { openJournal } from './journal.ts';
import { perform } from './operations.ts';
import { createStoreServer } from './store-server.ts';
import { trimStreams } from './streams.ts';
import { deleteExpired } from './time-to-live.ts';
import { forgetTokens } from './transactions.ts';

const HOST = '127.0.0.1';
const EXPIRE_EVERY_MS = 60_000;

export interface EmbeddedStoreOptions {
  /** On loopback; 0 picks a free one. */
  readonly port: number;
  /** Without it, the data ends with the process. */
  readonly dataDir?: string | undefined;
}

export interface EmbeddedStore {
  readonly endpoint: string;
  readonly port: number;
  /**
   * Deletes the items, stream records and transaction tokens that have expired by that time.
   * The store does this by itself once a minute.
   */
  expire(nowMs: number): void;
  close(): Promise<void>;
}

export async function startEmbeddedStore(options: EmbeddedStoreOptions): Promise<EmbeddedStore> {
  const journal = options.dataDir === undefined ? undefined : await openJournal(options.dataDir);
  const database = new Database(journal?.saved.splice(0), journal?.append);
  const server = createStoreServer(async (target, input) => {
    try {
      return await perform(database, target, input);
    } finally {
      // Reads and refusals wait too: they may tell of a write that a kill could still undo.
      await journal?.written();
    }
  });
  try {
    await once(server.listen(options.port, HOST), 'listening');
  } catch (cause) {
    await journal?.close();
    const { code, message } = cause as NodeJS.ErrnoException;
    const reason =
      code === 'EADDRINUSE' ? 'it is in use; choose another with --store-port' : message;
    throw new Error(`the embedded store cannot listen on port ${options.port}: ${reason}`, {
      cause,
    });
  }

  const expire = (nowMs: number): void =>
    database.atomically(() => {
      trimStreams(database, nowMs);
      deleteExpired(database, nowMs);
      forgetTokens(database, nowMs);
    });
  const timer = setInterval(() => expire(Date.now()), EXPIRE_EVERY_MS).unref();
  const { port } = server.address() as AddressInfo;
  return {
    endpoint: `http://${HOST}:${port}`,
    port,
    expire,
    async close() {
      clearInterval(timer);
      const closed = new Promise((resolve) => server.close(resolve));
      server.closeAllConnections();
      await closed;
      await journal?.close();
    },
  };
}
