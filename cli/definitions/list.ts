import { Channel } from '../../client/channel.ts';
import { SidecarTooOldError } from '../../client/index.ts';
import { SIDECAR } from '../../client/methods.ts';
import { listDefinitions, type Declared } from '../../core/definitions/listing.ts';
import { formatJson, formatTable, print } from '../output.ts';
import type { SourceOptions } from '../source.ts';
import { formatSettings } from './settings.ts';

export async function list({ store, address, output }: SourceOptions): Promise<void> {
  const declared = await (store ? fromStore(store) : fromSidecar(address));
  if (output === 'json') return print(formatJson(declared));
  if (declared.length === 0) return print('No Lock or Counter is declared.');
  const rows = declared.map(({ kind, name, spec, problem }) => [
    kind,
    name,
    spec ? formatSettings(kind, spec) : problem,
  ]);
  print(formatTable(['KIND', 'NAME', 'SETTINGS'], rows));
}

async function fromStore(name: string): Promise<Declared[]> {
  const { withOpenStore } = await import('../open-store.ts');
  return withOpenStore(name, 'locks', ({ catalog }) => listDefinitions(catalog));
}

async function fromSidecar(address: string): Promise<Declared[]> {
  const channel = new Channel(address, undefined);
  try {
    const { definitions } = await channel.call(
      SIDECAR.listDefinitions,
      {},
      undefined,
      'definitions',
    );
    return definitions.map(({ kind, name, spec, problem }) => ({
      kind: kind as Declared['kind'],
      name,
      ...(problem ? { problem } : { spec: JSON.parse(spec) as object }),
    }));
  } catch (cause) {
    if (!(cause instanceof SidecarTooOldError)) throw cause;
    throw new Error(`the sidecar at ${address} is too old to list them; use --store`, { cause });
  }
}
