/// <reference lib="esnext.disposable" preserve="true" />
// `tallylock/testing`: a real store and sidecar for an app's tests.
import { fileURLToPath } from 'node:url';
import { Tallylock, TallylockError } from '../../client/index.ts';
import { checkOptions } from '../../client/options.ts';
import { quote } from '../../client/quote.ts';
import { newsRead } from '../../client/timing.ts';
import { invalid } from '../../client/wire.ts';
import type { Settings } from './messages.ts';
import { ServerProcess } from './process.ts';

export interface TestOptions {
  /** Manifest files, or folders of them. */
  readonly files?: string | URL | readonly (string | URL)[];
  /** Manifests as YAML text or as objects. An object needs no `apiVersion`. */
  readonly manifests?: string | object | readonly (string | object)[];
  /** Of the sidecar's log, on standard output. Defaults to `silent`. */
  readonly logLevel?: Settings['logLevel'];
}

export interface TestTallylock extends AsyncDisposable {
  /** Of the gRPC port, for `new Tallylock({ address })` or `TALLYLOCK_ADDRESS`. */
  readonly address: string;
  /** Of the JSON API. */
  readonly httpUrl: string;
  /** For a DynamoDB client of the same store, on which guarded writes work. */
  readonly aws: {
    readonly endpoint: string;
    readonly region: string;
    readonly credentials: { readonly accessKeyId: string; readonly secretAccessKey: string };
  };
  readonly client: Tallylock;
  /** Takes a key from all who hold it, as an unclean end. Throws if nobody does. */
  lose(lock: string, key: string): Promise<void>;
  /** Empties the store and ends every attached hold. Addresses and clients stay usable. */
  reset(): Promise<void>;
  stop(): Promise<void>;
}

const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'];

/** Starts a store in memory and a sidecar, on free loopback ports, with these Locks and Counters. */
export async function startTallylock(options: TestOptions): Promise<TestTallylock> {
  const server = new ServerProcess(settingsOf(options));
  const ports = await server.restart().catch(async (error: unknown) => {
    await server.stop();
    throw error;
  });
  const address = `127.0.0.1:${ports.grpc}`;
  const client = new Tallylock({ address });
  const stop = (): Promise<void> => {
    client.close();
    return server.stop();
  };
  return {
    address,
    httpUrl: `http://127.0.0.1:${ports.http}`,
    aws: {
      endpoint: `http://127.0.0.1:${ports.store}`,
      region: 'us-east-1',
      credentials: { accessKeyId: 'dev', secretAccessKey: 'dev' },
    },
    client,
    lose: (lock, key) => lose(address, lock, key),
    async reset() {
      await server.restart();
      // A call that is sent only once must not go out on a connection that has just been broken.
      await newsRead();
    },
    stop,
    [Symbol.asyncDispose]: stop,
  };
}

function settingsOf(options: TestOptions): Settings {
  checkOptions('startTallylock', options, ['files', 'manifests', 'logLevel']);
  const { files = [], manifests = [], logLevel = 'silent' } = options;
  if (!LOG_LEVELS.includes(logLevel)) throw invalid('logLevel', logLevel, LOG_LEVELS.join(', '));
  return { files: [files].flat().map(pathOf), texts: [manifests].flat().map(textOf), logLevel };
}

function pathOf(file: string | URL): string {
  if (typeof file === 'string') return file;
  if (file?.protocol !== 'file:') throw invalid('a file', file, 'a path or a file: URL');
  return fileURLToPath(file.href);
}

function textOf(manifest: string | object): string {
  if (typeof manifest !== 'string') {
    return JSON.stringify({ apiVersion: 'tallylock.dev/v1alpha1', ...manifest });
  }
  if (manifest.includes('kind')) return manifest;
  throw invalid('a manifest', manifest, 'YAML text or an object; a path belongs in files');
}

/** With a client of its own, since the app may have closed the one that it was given. */
async function lose(address: string, lock: string, key: string): Promise<void> {
  const client = new Tallylock({ address });
  try {
    const { holders } = await client.locks.inspect(lock, key);
    if (holders.length === 0) {
      const message = `nobody holds key ${quote(key)} of Lock ${quote(lock)}`;
      throw new TallylockError('failed_precondition', message);
    }
    const options = { reason: 'a test asked for this loss' };
    await Promise.all(
      holders.map(({ fencingToken }) => client.locks.revoke({ lock, key, fencingToken }, options)),
    );
  } finally {
    client.close();
  }
}
