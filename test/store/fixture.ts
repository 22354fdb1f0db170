import { startEmbeddedStore } from '../../dev/embedded-store.ts';
import { connectStore, type Store, type StoreOptions } from '../../store/connect.ts';
import { ensureTables } from '../../store/ensure-tables.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { awsSettings } from '../rig/aws.ts';
import { startFaultProxy } from '../rig/fault-proxy.ts';

export const runtime = nodeRuntime(SILENT);

/** The embedded store behind the fault proxy, for all the tests of one file. */
export async function useStore() {
  const embedded = await startEmbeddedStore({ port: 0 });
  const proxy = await startFaultProxy(embedded.endpoint);
  const aws = awsSettings(proxy.endpoint);
  const connections: Store[] = [];
  let stores = 0;

  function connect(options: Partial<StoreOptions> & { name: string }) {
    // Tests of the deadline set their own; for the rest a busy machine is no fault.
    const store = connectStore({ runtime, aws, deadlineMs: 30_000, ...options });
    connections.push(store);
    return store;
  }

  afterEach(() => proxy.clearFaults());
  afterAll(async () => {
    for (const store of connections) store.close();
    await proxy.close();
    await embedded.close();
  });

  return {
    proxy,
    aws,
    connect,
    async createStore(name = `store-${++stores}`) {
      await ensureTables({ name, aws });
      return connect({ name });
    },
  };
}
