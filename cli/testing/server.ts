// The process behind `tallylock/testing`: what `tallylock dev` runs, started afresh on each message.
import type { Definition } from '../../core/definitions/types.ts';
import { invalid } from '../../core/input.ts';
import { parseManifests } from '../../core/manifests/files.ts';
import { DEFAULT_MAX_CALLS, DEFAULT_MAX_STREAMS } from '../../sidecar/limits.ts';
import { startSidecar } from '../../sidecar/sidecar.ts';
import { DEV_STORE, startDevBackend } from '../dev/backend.ts';
import { createLogger } from '../logger.ts';
import { readManifestSources } from '../manifest-files.ts';
import type { Outcome, Settings } from './messages.ts';
import { startRelay } from './relay.ts';

/** Long, so that a machine that is busy with other tests loses no hold. */
const SESSION_TTL_MS = 60_000;

const [grpc, http, store] = await Promise.all([startRelay(), startRelay(), startRelay()]);
let definitions: readonly Definition[] | undefined;
let stop: (() => Promise<void>) | undefined;

async function restart(settings: Settings): Promise<Outcome> {
  definitions ??= await read(settings);
  const log = await createLogger({ logLevel: settings.logLevel, logFormat: 'pretty' });
  const backend = await startDevBackend(definitions, 0, undefined, log);
  const options = {
    store: DEV_STORE,
    aws: backend.aws,
    grpcPort: 0,
    httpPort: 0,
    adminPort: 0,
    peerPort: undefined,
    socket: undefined,
    podIp: undefined,
    podName: 'testing',
    sessionTtlMs: SESSION_TTL_MS,
    maxCalls: DEFAULT_MAX_CALLS,
    maxStreams: DEFAULT_MAX_STREAMS,
  };
  const sidecar = await startSidecar(options, log);
  grpc.leadTo(sidecar.ports.grpc);
  http.leadTo(sidecar.ports.http);
  store.leadTo(backend.port);
  // Nothing can reach the ones before any more, so the test need not wait for them.
  stop?.().catch((err: unknown) => log.warn({ err }, 'the previous sidecar did not stop'));
  stop = () => sidecar.stop(0).finally(() => backend.close());
  return { ports: { grpc: grpc.port, http: http.port, store: store.port } };
}

async function read({ files, texts }: Settings): Promise<readonly Definition[]> {
  const given = texts.map((content, index) => ({ file: `manifests[${index}]`, content }));
  const found = parseManifests([...(await readManifestSources(files)), ...given]).definitions;
  if (found.length === 0) throw invalid('found no Lock or Counter in files or manifests');
  return found;
}

process.on('message', (settings: Settings) => {
  void restart(settings)
    .catch((error: Error): Outcome => ({ error: error.message }))
    .then((outcome) => process.send?.(outcome));
});
// However the tests end, this does not outlive them.
process.on('disconnect', () => process.exit());
if (!process.connected) process.exit();
