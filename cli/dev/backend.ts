// What AWS and the operator provide in production: tables, definitions, the count function on the
// stream, and the sweep.
import { devNull } from 'node:os';
import type { CounterPorts } from '../../core/counters/api.ts';
import { indexOldKeys } from '../../core/counters/keys/old-keys.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import {
  removeDefinition,
  saveDefinitions,
  type DefinitionTable,
} from '../../core/definitions/stored.ts';
import type { Definition } from '../../core/definitions/types.ts';
import { specOf } from '../../core/manifests/spec-of.ts';
import { sleep, type Log } from '../../core/runtime.ts';
import { startEmbeddedStore } from '../../dev/embedded-store.ts';
import { startStreamRunner } from '../../dev/stream-runner.ts';
import { createCountHandler } from '../../lambdas/count-handler.ts';
import { applyDefinitions } from '../../store/apply.ts';
import { connectStore, type AwsSettings } from '../../store/connect.ts';
import { nodeRuntime } from '../../store/node-runtime.ts';
import { STREAM_FILTERS } from '../../store/streams.ts';
import { formatSettings } from '../definitions/settings.ts';

export const DEV_STORE = 'dev';

const SWEEP_EVERY_MS = 1000;

export interface DevBackend {
  readonly port: number;
  readonly aws: AwsSettings;
  /** Saves these, and removes those of the last call that are gone, as the operator would. */
  declare(this: void, definitions: readonly Definition[]): Promise<void>;
  close(): Promise<void>;
}

export async function startDevBackend(
  definitions: readonly Definition[],
  port: number,
  dataDir: string | undefined,
  log: Log,
): Promise<DevBackend> {
  forgetAws();
  const embedded = await startEmbeddedStore({ port, dataDir });
  const credentials = { accessKeyId: 'dev', secretAccessKey: 'dev' };
  const aws = { endpoint: embedded.endpoint, region: 'us-east-1', credentials };
  const runtime = nodeRuntime(log);
  const store = connectStore({ name: DEV_STORE, runtime, aws });
  const disconnect = (): Promise<void> => {
    store.close();
    return embedded.close();
  };
  try {
    await applyDefinitions({ name: DEV_STORE, runtime, aws }, definitions);
    await store.syncClock();
    const ports = { runtime, table: store.counters, storeClock: store.storeClock };
    const runner = await startStreamRunner({
      aws,
      table: store.counters.name,
      handler: createCountHandler(async () => ports),
      filters: STREAM_FILTERS,
      batchSize: 1000,
      log,
    });
    const closing = new AbortController();
    const sweeping = keepSweeping(ports, closing.signal);
    let declared = definitions;
    return {
      port: embedded.port,
      aws,
      async declare(next) {
        await redeclare({ runtime, table: store.locks }, declared, next);
        declared = next;
      },
      async close() {
        closing.abort();
        await Promise.all([runner.close(), sweeping]);
        await disconnect();
      },
    };
  } catch (error) {
    await disconnect();
    throw error;
  }
}

async function redeclare(
  table: DefinitionTable,
  before: readonly Definition[],
  after: readonly Definition[],
): Promise<void> {
  const { log } = table.runtime;
  const outcomes = await saveDefinitions(table, after);
  after.forEach((definition, at) => {
    if (outcomes[at] === 'unchanged') return;
    const settings = formatSettings(definition.kind, specOf(definition));
    log.info({ settings }, `${definition.kind} "${definition.name}" ${outcomes[at]}`);
  });
  for (const old of before) {
    if (after.some(({ kind, name }) => kind === old.kind && name === old.name)) continue;
    await removeDefinition(table, old);
    log.info({}, `${old.kind} "${old.name}" removed`);
  }
}

/**
 * An explicit endpoint is not enough. A profile or a variable can still make the SDK refuse that
 * endpoint (FIPS, dual stack) or ask the instance metadata service (defaults mode `auto`).
 */
function forgetAws(): void {
  for (const name of Object.keys(process.env)) {
    if (name.startsWith('AWS_')) delete process.env[name];
  }
  Object.assign(process.env, {
    AWS_CONFIG_FILE: devNull,
    AWS_SHARED_CREDENTIALS_FILE: devNull,
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
  });
}

async function keepSweeping(ports: CounterPorts, signal: AbortSignal): Promise<void> {
  const { clock, log } = ports.runtime;
  while (!signal.aborted) {
    await Promise.all([sweep(ports, { signal }), indexOldKeys(ports)]).catch((err: unknown) =>
      log.warn({ err }, 'sweep failed'),
    );
    await sleep(clock, SWEEP_EVERY_MS, signal);
  }
}
