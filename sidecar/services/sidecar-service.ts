import { createRequire } from 'node:module';
import type { PollingCatalog } from '../../core/definitions/catalog.ts';
import { listDefinitions } from '../../core/definitions/listing.ts';
import type { SidecarService } from '../../proto/gen/tallylock/v1/sidecar_pb.ts';
import type { Handlers } from '../dispatch/handlers.ts';

/** Raise it in each release that adds a call or a field. */
const API_LEVEL = 2;

export function sidecarService(catalog: PollingCatalog): Handlers<typeof SidecarService> {
  const manifest = createRequire(import.meta.url)('tallylock/package.json') as { version: string };
  return {
    describe: async () => ({ version: manifest.version, apiLevel: API_LEVEL }),

    async listDefinitions() {
      const declared = await listDefinitions(catalog);
      return { definitions: declared.map((one) => ({ ...one, spec: JSON.stringify(one.spec) })) };
    },
  };
}
